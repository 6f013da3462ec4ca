"""The examples in the README, the docs and the notebooks run."""

import json
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from click.testing import CliRunner

import jaxcal as jc
from jaxcal.cli.main import main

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
def test_page_runs_without_a_failed_fit(path, request):
    if re.search(r"datasets\.(covid19|plant_growth)\(|JAXCAL_DATA", "".join(blocks(path))):
        request.getfixturevalue("reference_data")
    run(path)


def test_the_commands_in_the_docs_run(tmp_path, monkeypatch, reference_data):
    monkeypatch.chdir(tmp_path)
    jc.datasets.boarding_school().to_csv("flu.csv", index=False)
    for name in ("PLGG_growthdata_hiCO2.csv", "countries-aggregated.csv", "theoph.csv"):
        shutil.copy(next(reference_data.glob(f"*/{name}")), tmp_path)
    page = ROOT / "docs" / "command.md"
    Path("models.py").write_text("\n".join(blocks(page)))
    text = "".join(blocks(ROOT / "README.md", "sh") + blocks(page, "sh"))
    commands = re.findall(r"^jaxcal (.*)", text.replace("\\\n", " "), re.MULTILINE)
    assert len(commands) >= 4
    for command in commands:
        result = CliRunner().invoke(main, shlex.split(command, comments=True))
        assert result.exit_code == 0, result.output
        assert "95% interval" in result.output


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]
            assert not anchor or anchor in slugs, (page.name, anchor)
