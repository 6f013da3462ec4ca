"""The boundaries that import-linter cannot see."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

import jaxcal as jc
from jaxcal.observations.family import Family
from jaxcal.observations.model import Noise, ObservationModel

PACKAGE = Path(jc.__file__).parent


def trees(inside=None, outside=None):
    for path in PACKAGE.rglob("*.py"):
        folder = path.relative_to(PACKAGE).parts[0]
        if folder != outside and inside in (None, folder):
            yield path.relative_to(PACKAGE), ast.parse(path.read_text("utf-8"))


def private_members(tree):
    """Those that its problems and data sets define or assign."""
    classes = [one for one in ast.walk(tree) if isinstance(one, ast.ClassDef)]
    nodes = [
        n for c in classes if c.name.endswith(("Problem", "Dataset", "Spec")) for n in ast.walk(c)
    ]
    names = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
    names |= {
        n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store)
    }
    return {name for name in names if name.startswith("_") and not name.startswith("__")}


def reads(tree, names):
    """The lines that take one of these names from anything but self, even by getattr."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr in names:
            if ast.unparse(node.value) not in ("self", "super()"):
                yield node.lineno
        elif (
            isinstance(node, ast.Call)
            and ast.unparse(node.func) == "getattr"
            and getattr(node.args[1], "value", None) in names
        ):
            yield node.lineno


def class_tests(tree, names):
    """The lines that test for one of these classes, by isinstance, type() or match."""
    for node in ast.walk(tree):
        is_call = isinstance(node, ast.Call) and ast.unparse(node.func) in (
            "isinstance",
            "issubclass",
        )
        is_compared = isinstance(node, ast.Compare) and "type(" in ast.unparse(node)
        if is_call or is_compared or isinstance(node, ast.MatchClass):
            used = {getattr(n, "id", None) or getattr(n, "attr", None) for n in ast.walk(node)}
            if used & names:
                yield node.lineno


def test_nothing_outside_problem_reads_a_problems_private_member():
    private = set().union(*(private_members(tree) for _, tree in trees(inside="problem")))
    assert "_spec" in private
    assert [
        (p, line) for p, tree in trees(outside="problem") for line in reads(tree, private)
    ] == []


def test_nothing_outside_observations_tests_a_noise_models_class():
    modules = [f"jaxcal.observations.{path.stem}" for path, _ in trees(inside="observations")]
    members = [
        pair for name in modules for pair in inspect.getmembers(importlib.import_module(name))
    ]
    kinds = (Family, Noise, ObservationModel)
    names = {name for name, one in members if isinstance(one, type) and issubclass(one, kinds)}
    assert {"Poisson", "PoissonFamily", "Censored"} <= names
    found = [(p, n) for p, tree in trees(outside="observations") for n in class_tests(tree, names)]
    assert found == []


@pytest.mark.parametrize(
    ("check", "code"),
    [
        (reads, "problem._spec.datasets"),
        (reads, "getattr(problem, '_spec')"),
        (class_tests, "isinstance(noise, jc.noise.Poisson | int)"),
        (class_tests, "type(noise) is not Poisson"),
    ],
)
def test_the_checks_can_fail(check, code):
    assert list(check(ast.parse(code), {"_spec", "Poisson"})) == [1]
