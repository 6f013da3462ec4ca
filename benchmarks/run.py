"""Run the benchmarks, and write their tables into docs/benchmarks.md.

A study is a generator of rows, each a dict by column; a string between them starts a new table.
"""

import argparse
import importlib
import itertools
import json
import os
import platform
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

from measuring import HERE, python

PAGE = HERE.parent / "docs" / "benchmarks.md"
# The page names the studies behind each table, in a comment above it.
SECTION = re.compile(r"(<!-- (?P<name>[\w-]+): (?P<studies>[\w. ]+) -->\n).*?(<!-- end -->)", re.S)


def hardware():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    yield {
        "processor": model[1] if model else platform.processor(),
        "cores": os.cpu_count(),
        "device": python("import jax; print(jax.default_backend())").strip(),
        "Python": platform.python_version(),
        **{name: version(name) for name in ("jax", "diffrax", "numpyro", "numpy", "scipy")},
    }


def print_rows(studies):
    for study in studies:
        module, name = study.split(".")
        for row in getattr(importlib.import_module(module), name)():
            print(f"{study}: {row}", file=sys.stderr, flush=True)
            print("row", json.dumps(row, default=str), flush=True)


def rows_of(studies, **settings):
    printed = python(f"import run; run.print_rows({studies!r})", **settings)
    return [json.loads(line[4:]) for line in printed.splitlines() if line.startswith("row ")]


def markdown(rows):
    blocks = []
    for is_text, group in itertools.groupby(rows, lambda row: isinstance(row, str)):
        group = list(group)
        if not is_text:
            names = list(dict.fromkeys(name for row in group for name in row))
            cells = [names, ["---"] * len(names), *([r.get(n, "") for n in names] for r in group)]
            group = ["| " + " | ".join(map(str, line)) + " |" for line in cells]
        blocks.append("\n".join(group))
    return "\n\n".join(blocks)


def table_of(studies):
    """Each study has a fresh process, so that first calls and peak memory are its own."""
    return markdown([row for study in studies for row in rows_of([study])])


def show(name, studies):
    print(f"{name}\n\n{table_of(studies)}\n", flush=True)


def rewrite(name, studies):
    table = table_of(studies)

    def filled(match):
        return f"{match[1]}\n{table}\n\n{match[4]}" if match["name"] == name else match[0]

    PAGE.write_text(SECTION.sub(filled, PAGE.read_text("utf-8")), "utf-8")


def check(studies):
    """In two processes, whose studies share what they compile."""
    flags = "--xla_backend_optimization_level=0"
    settings = {"JAXCAL_QUICK_BENCHMARKS": "1", "XLA_FLAGS": flags, "OPENBLAS_NUM_THREADS": "1"}
    halves = [studies[: len(studies) // 2], studies[len(studies) // 2 :]]
    with ThreadPoolExecutor(2) as pool:
        print(*pool.map(lambda half: markdown(rows_of(half, **settings)), halves), sep="\n\n")


if __name__ == "__main__":
    # First calls are timed without a cache, and processes share a GPU.
    os.environ |= {"JAXCAL_CACHE": "0", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    sections = {m["name"]: m["studies"].split() for m in SECTION.finditer(PAGE.read_text("utf-8"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"by default all of: {', '.join(sections)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; the page is not changed")
    parser.add_argument("--print", action="store_true", help="print them, and leave the page")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(sections):
        parser.error(f"there is no table {unknown.pop()!r}; there are {', '.join(sections)}")
    chosen = {name: sections[name] for name in arguments.tables or sections}
    if arguments.quick:
        check([study for studies in chosen.values() for study in studies])
    else:
        for name, studies in chosen.items():
            (show if arguments.print else rewrite)(name, studies)
