"""The SEIR model's Jacobian, in jaxcal and in C with the same method and tolerances."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from measuring import HERE, side_by_side

import jaxcal as jc

NAMES = ("beta", "kappa", "gamma", "E_init", "I_init")
POINT, POPULATION = np.array([0.5, 0.2, 0.1, 20.0, 10.0]), 1e6
DAYS, RTOL = np.arange(1.0, 108.0), 1e-7


def coefficients():
    """Those of diffrax's Tsit5, laid out as the `Method` of seir.c."""
    solver, stages, shares = diffrax.Tsit5(), np.zeros((7, 7)), np.linspace(0.25, 1, 4)
    for i, row in enumerate(solver.tableau.a_lower, 1):
        stages[i, :i] = row
    dense = solver.interpolation_cls(t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=None, k=jnp.eye(7))
    powers = np.linalg.solve(shares[:, None] ** np.arange(1, 5), jax.vmap(dense.evaluate)(shares))
    return np.concatenate([stages.ravel(), solver.tableau.b_error, powers.T.ravel()])


def in_c(points):
    """A function that gives the Jacobian at each of the points."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "seir.so"
        options = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run(["cc", *options, HERE / "seir.c", "-o", library, "-lm"], check=True)
        solve_each = ctypes.CDLL(library).solve_each
    out = np.empty((len(points), len(DAYS), 1 + len(NAMES)))
    method, rows, days, into = (
        part.ctypes.data_as(ctypes.c_void_p) for part in (coefficients(), points, DAYS, out)
    )
    settings = (ctypes.c_double(POPULATION), ctypes.c_double(RTOL))

    def jacobians():
        solve_each(method, rows, len(points), *settings, days, len(DAYS), into)
        return out[..., 1:]

    return jacobians


def jacobian(point):
    simulator = jc.models.seir().ode(observe="I")
    return jax.jacfwd(
        lambda at: simulator(DAYS, dict(zip(NAMES, at, strict=True)) | {"N": POPULATION})
    )(point)


def timings(count=200):
    """The seconds for each Jacobian, jaxcal's and C's: in a compiled loop, and called singly."""
    points = POINT * np.random.default_rng(0).uniform(0.8, 1.25, (count, len(POINT)))
    many, one = jax.jit(lambda rows: jax.lax.map(jacobian, rows)), jax.jit(jacobian)
    many_in_c, one_in_c, point = in_c(points), in_c(POINT[None]), jax.device_put(POINT)
    expected = many_in_c()
    errors = np.abs(many(points) - expected) / np.abs(expected).max(axis=1, keepdims=True)
    assert errors.max() < 1e-9, "the two must take the same steps"
    one(point)
    runs = [
        lambda: many(points).block_until_ready(),
        many_in_c,
        lambda: [one(point).block_until_ready() for _ in points],
        lambda: [one_in_c() for _ in points],
    ]
    return np.reshape(side_by_side(runs, 31), (2, 2)) / count
