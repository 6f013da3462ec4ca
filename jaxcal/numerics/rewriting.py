"""Changes to a user's traced code, so that a search can run it.

- A runtime error, such as a solver's step limit, gives NaN. The trial point is then rejected, where
  the error would have ended the fit. `EQX_ON_ERROR=nan` does the same, but for the whole process.
- The loop of diffrax's default adjoint, which allows reverse mode alone, becomes the plain loop
  that it wraps. The derivatives are the same, and forward mode finds a Jacobian far sooner.
- The incomplete gamma and beta functions get the derivatives that they lack.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxcal.numerics import incomplete
from jaxcal.numerics.jaxprs import is_jaxpr, is_sealed, opened, remembered

ERROR_CHECK = "branched_error_if_impl"  # the jitted function behind `equinox.error_if`
LINEAR_SOLVE = "linear_solve"
_Pass = Callable[[Jaxpr], Jaxpr | None]


def failing_softly(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, rewritten. Differentiating the result would bring the errors back."""

    def call(*args: Any) -> Any:
        closed, shapes, static = eqx.filter_make_jaxpr(lambda: function(*args))()
        results = jax.core.eval_jaxpr(_last_pass(closed.jaxpr) or closed.jaxpr, closed.consts)
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), results), static)

    return call


def rewritten(jaxpr: Jaxpr) -> Jaxpr:
    """One that may still be differentiated. Errors inside lineax's primitive are left in it."""
    return _first_pass(jaxpr) or jaxpr


@remembered
def _first_pass(jaxpr: Jaxpr) -> Jaxpr | None:
    def replacement(equation: JaxprEqn, within: Jaxpr) -> Jaxpr | None:
        function = incomplete.BY_PRIMITIVE.get(equation.primitive.name)
        return _in_place_of(equation, function) if function else _replacement(equation, within)

    return _changed(jaxpr, _first_pass, replacement)


@remembered
def _last_pass(jaxpr: Jaxpr) -> Jaxpr | None:
    def replacement(equation: JaxprEqn, within: Jaxpr) -> Jaxpr | None:
        primitive, settings = equation.primitive, equation.params
        if primitive.name == "nextafter":
            return _in_place_of(equation, _next_after)
        if settings.get("prim", primitive).name != LINEAR_SOLVE:
            return _replacement(equation, within)
        # Its error check is not traced until it is compiled.
        body = _in_place_of(equation, lambda *inputs: primitive.impl(*inputs, **settings))
        body = _without_guards(body) or body
        return _last_pass(body) or body

    return _changed(jaxpr, _last_pass, replacement)


def _without_guards(jaxpr: Jaxpr) -> Jaxpr | None:
    """lineax guards its primitive's body against `vmap`, which is safe once that is inlined."""

    def replacement(equation: JaxprEqn, within: Jaxpr) -> Jaxpr | None:
        is_guard = equation.primitive.name == "nontraceable"
        return _in_place_of(equation, lambda *inputs: inputs) if is_guard else None

    return _changed(jaxpr, _without_guards, replacement)


def _changed(
    jaxpr: Jaxpr, inner: _Pass, replacement: Callable[[JaxprEqn, Jaxpr], Jaxpr | None]
) -> Jaxpr | None:
    """The rewritten jaxpr, or None if there is nothing to change."""
    equations, renamed, is_changed = list[JaxprEqn](), dict[Any, Any](), False

    def current(atoms: Any) -> list[Any]:
        return [atom if isinstance(atom, Literal) else renamed.get(atom, atom) for atom in atoms]

    for equation in jaxpr.eqns:
        if (body := replacement(equation, jaxpr)) is None:
            changes = {} if is_sealed(equation) else _changed_settings(equation, inner)
            is_changed |= bool(changes)
            settings = equation.params | changes
            equations.append(equation.replace(invars=current(equation.invars), params=settings))
        else:
            is_changed = True
            renamed.update(zip(body.invars, current(equation.invars), strict=True))
            equations += [one.replace(invars=current(one.invars)) for one in body.eqns]
            renamed.update(zip(equation.outvars, current(body.outvars), strict=True))
    return jaxpr.replace(eqns=equations, outvars=current(jaxpr.outvars)) if is_changed else None


def _changed_settings(equation: JaxprEqn, inner: _Pass) -> dict[str, Any]:
    def changed(value: Any) -> Any:
        if type(value) is tuple:
            parts = tuple(map(changed, value))
            return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
        if not is_jaxpr(value) or (new := inner(opened(value))) is None:
            return value
        return new if isinstance(value, Jaxpr) else value.replace(jaxpr=new)

    return {k: new for k, old in equation.params.items() if (new := changed(old)) is not old}


def _replacement(equation: JaxprEqn, within: Jaxpr) -> Jaxpr | None:
    """What to run in the equation's place, if anything."""
    name, outputs = equation.primitive.name, [variable.aval for variable in equation.outvars]
    if name == "pure_callback" and _raises(equation.params["callback"]):
        return _in_place_of(equation, lambda *_: [_failed(one) for one in outputs])
    # An error check pools the members of a batch, but only the one that failed should be NaN.
    pools = name == "unvmap_any" and not equation.invars[0].aval.shape  # type: ignore[attr-defined]
    if pools and within.debug_info.func_name == ERROR_CHECK:
        return _in_place_of(equation, lambda failed: failed)
    if name == "custom_vjp_call":
        body = equation.params["call_jaxpr"]
        scopes = (str(one.source_info.name_stack) for one in body.eqns)
        if not body.consts and any("checkpointed-no-vjp" in scope for scope in scopes):
            return rewritten(opened(body))
    return None


def _next_after(value: jax.Array, towards: jax.Array) -> jax.Array:
    """With the derivative that diffrax gives it, and that an adjoint's own trace has lost."""
    held = jax.lax.stop_gradient(value)
    change = jnp.where(jnp.isfinite(held), value - held, 0.0)
    return jnp.nextafter(held, jax.lax.stop_gradient(towards)) + change


def _raises(callback: Any) -> bool:
    function = getattr(callback, "callback_func", None)
    return getattr(function, "__module__", "") == eqx.error_if.__module__


def _failed(like: Any) -> jax.Array:
    is_float = jnp.issubdtype(like.dtype, jnp.inexact)
    return jnp.full(like.shape, jnp.nan if is_float else 0, like.dtype)


def _in_place_of(equation: JaxprEqn, function: Callable[..., Any]) -> Jaxpr:
    inputs: list[Any] = [atom.aval for atom in equation.invars]
    shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in inputs]
    # Under jit, any constants stay inside the one equation.
    return jax.make_jaxpr(jax.jit(function))(*shapes).jaxpr
