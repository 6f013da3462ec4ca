"""Compiled programs are kept between scripts, and the cache never gets in the way."""

import gc
import json
import os
import time

import pytest
from curves import line_problem
from processes import fresh_python

import jaxcal as jc
from jaxcal.numerics.program_cache import prune

SCRIPT = """
import json, os, sys, warnings, jax, numpy as np, jaxcal as jc
warnings.simplefilter("error")
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
ode = jc.ODE(lambda t, y, p: -p["k"] * y, lambda p: 1.0)
x = np.arange(1.0, 9)
fit = jc.calibrate(jc.Problem(ode, x, np.exp(-x / 2) + np.sin(9 * x) / 99, {"k": (0.1, 2)}))
found = {"hits": events.count("cache_hits"), "k": fit.estimate["k"]}
print(json.dumps(found | {"loaded": [*sys.modules], "errors": os.environ.get("EQX_ON_ERROR")}))
"""
SOLVE = "jc.ODE(lambda t, y, p: -{} * y, lambda p: 1.0)([1.0], {{}})"


def programs_in(folder):
    return sorted(folder.rglob("jit*-cache"))


def test_a_second_script_compiles_no_solver_and_damage_costs_only_time(tmp_path):
    def run():
        return json.loads(fresh_python(SCRIPT, XDG_CACHE_HOME=str(tmp_path)))

    first, kept, second = run(), programs_in(tmp_path), run()
    assert first["hits"] == 0 and second["hits"] == len(kept) >= 3 and second["k"] == first["k"]
    assert not {"scipy.stats", "optax", "numpyro", "matplotlib", "xarray"} & {*second["loaded"]}
    assert second["errors"] is None
    for path in tmp_path.rglob("*-cache"):
        path.write_bytes(path.read_bytes()[:100])
    third = run()
    assert third["hits"] == 0 and third["k"] == first["k"]


@pytest.mark.parametrize("obstacle", ["switched off", "a file", "open to others"])
def test_nothing_is_kept(obstacle, tmp_path):
    settings = {"JAXCAL_CACHE": "0"} if obstacle == "switched off" else {}
    if obstacle == "a file":
        (tmp_path / "jaxcal").touch()
    elif obstacle == "open to others":
        (folder := tmp_path / "jaxcal" / "compiled").mkdir(parents=True)
        folder.chmod(0o777)
    program = f"import jaxcal as jc; print(round(float({SOLVE.format(1)}[0]), 3))"
    assert fresh_python(program, XDG_CACHE_HOME=str(tmp_path), **settings) == "0.368"
    assert not programs_in(tmp_path)


@pytest.mark.parametrize("is_late", [False, True])
def test_the_users_own_folder_wins(is_late, tmp_path):
    own, ours = tmp_path / "own", tmp_path / "ours"
    program = f"""
import jax, jaxcal as jc
{SOLVE.format(1) * is_late}
jax.config.update("jax_compilation_cache_dir", {str(own)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
{SOLVE.format(2)}
"""
    fresh_python(program, XDG_CACHE_HOME=str(ours))
    solves = [len([*folder.rglob("*sealed_solve*-cache")]) for folder in (own, ours)]
    assert solves == [1, is_late]


def test_the_oldest_programs_go_first_and_other_files_stay(tmp_path):
    for name, days in {
        "a-cache": 0,
        "b-cache": 1,
        "c-cache": 2,
        "d-cache": 40,
        "notes": 99,
    }.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (time.time() - days * 86_400,) * 2)
    for most, left in ((100, "abcn"), (25, "abn")):
        prune(tmp_path, most)
        assert "".join(sorted(path.name[0] for path in tmp_path.iterdir())) == left


def test_the_garbage_collector_is_left_as_it_was():
    before = gc.get_threshold()
    jc.calibrate(line_problem(), jc.LeastSquares())
    assert gc.get_threshold() == before
    program = "import gc, jaxcal as jc; {}; jc.L2; print(gc.isenabled(), gc.get_freeze_count() > 0)"
    assert fresh_python(program.format("pass")) == "True False"
    assert fresh_python(program.format("gc.freeze()")) == "True True"
