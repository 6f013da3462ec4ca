"""The examples in the README, the docs and the notebooks run."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent


def blocks(path, language="python"):
    if path.suffix == ".ipynb":
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    return re.findall(rf"```{language}\n(.*?)```", path.read_text(encoding="utf-8"), re.DOTALL)


def run(path):
    exec(compile("\n".join(blocks(path)), str(path), "exec"), {})
    plt.close("all")


def test_the_readme_prints_what_it_shows(capsys):
    run(ROOT / "README.md")
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


PAGES = [*ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.ipynb")]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("path", sorted(filter(blocks, PAGES)), ids=lambda path: path.name)
def test_page_runs_without_a_failed_fit(path):
    run(path)
