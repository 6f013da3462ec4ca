"""Timing and sizing. Machines are noisy, so rivals take turns and medians are reported."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

HERE = Path(__file__).parent
OUTPUT = HERE / "output"
IS_QUICK = os.environ.get("JAXCAL_QUICK_BENCHMARKS") == "1"


def size(full, quick):
    return quick if IS_QUICK else full


def some(cases):
    """All of them; or in quick mode the first."""
    return list(cases)[: size(None, 1)]


def timed(function):
    """Its result, and the seconds that it took."""
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def seconds(function):
    return timed(function)[1]


def side_by_side(functions, rounds):
    """The median time of each function."""
    times = [[seconds(function) for function in functions] for _ in range(size(rounds, 1))]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kilobytes on Linux


def program(code):
    """The command that runs `code` in a fresh Python, which can import these modules."""
    return [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(HERE)!r}); {code}"]


def python(code, **settings):
    """Run `code` in a fresh process with these environment variables, and return what it prints."""
    options = {"check": True, "stdout": subprocess.PIPE, "text": True, "env": os.environ | settings}
    return subprocess.run(program(code), **options).stdout


def twice(command):
    """The seconds of a process with an empty cache, of importing diffrax, and of a second run."""
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"XDG_CACHE_HOME": folder, "JAXCAL_CACHE": "1"}
        run = partial(subprocess.run, command, check=True, stdout=subprocess.PIPE, env=settings)
        return [seconds(run), seconds(partial(python, "import diffrax")), seconds(run)]


def duration(time):
    if time < 0.1:
        return f"{time * 1e3:.2g} ms" if time < 0.01 else f"{time * 1e3:.0f} ms"
    return f"{time:.{2 if time < 1 else 1 if time < 100 else 0}f} s"


def joined(values, form=".3g"):
    return ", ".join(format(value, form) for value in values)


def figure_path(name):
    OUTPUT.mkdir(exist_ok=True)
    return OUTPUT / name
