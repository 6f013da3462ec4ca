import json
import subprocess
import sys
from pathlib import Path

import curves
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxcal as jc
from jaxcal.cli.main import main
from jaxcal.cli.options import METHODS

LABELS = ["=1+1", "../up $x^$", "../UP $x^$"]
LINE = [
    "--x",
    "dose",
    "--y",
    "RESPONSE",
    "--param",
    "a=-10:10",
    "--param",
    "b=-10:10",
    "--method",
    "ls",
]


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(
        "import math\nfrom curves import line\nprint('loading')\n"
        "def plain(x, p): return math.sqrt(p['a'] ** 2) + p['b'] * x\n"
        "def by_place(x, p): return p[0] * x\n"
        "def fussy(x, p): raise ValueError('Set header=3 in row 2')\n"
    )
    x = np.tile(curves.X, 3)
    table = {
        "Dose": x,
        "Response": curves.noisy(1 + 2 * x),
        "group": np.repeat(LABELS, len(curves.X)),
    }
    pd.DataFrame(table).to_csv("data.csv", sep=";", decimal=",", index=False)
    pd.DataFrame(table)[: len(curves.X)].to_csv("one.csv", index=False)
    return lambda *arguments: CliRunner().invoke(main, list(map(str, arguments)))


def test_json_is_one_object_and_a_saved_fit_shows_the_same(command):
    result = command("fit", "one.csv", *LINE, "--model", "model.py:line", "--json", "--out", "out")
    printed = json.loads(result.stdout)
    fit = jc.calibrate(curves.line_problem(), jc.LeastSquares())
    assert printed["estimate"] == pytest.approx(fit.estimate)
    assert printed["stderr"] == pytest.approx(fit.stderr)
    assert json.loads(command("show", "out/fit.nc", "--json").stdout) == printed
    assert command("show", "out/fit.nc").stdout.strip() == repr(fit)
    report = command("fit", "one.csv", *LINE, "--model", "model.py:line").stdout
    title, x, y, *rest = report.strip().split("\n")
    assert [title, *rest] == repr(fit).split("\n")
    assert x == "x is 'Dose'."
    assert y == "y is 'Response', matched with model.py:line (the model's output)."


def test_labels_stay_text(command, tmp_path):
    result = command(
        "fit", "data.csv", *LINE, "--model", "model.py:line", "--by", "Group", "--out", "out"
    )
    assert result.exit_code == 0
    assert sorted(path.name for path in (tmp_path / "out").glob("*.png")) == [
        "fit-1_1.png",
        "fit-UP_x-2.png",
        "fit-up_x.png",
    ]
    assert list(pd.read_csv("out/summary.csv")["group"].unique()) == ["'=1+1", *LABELS[1:]]


def test_a_model_in_plain_python_is_run_as_external(command):
    result = command("fit", "one.csv", *LINE, "--model", "model.py:plain", "--json")
    assert json.loads(result.stdout)["estimate"]["b"] == pytest.approx(2, abs=0.2)
    assert "finite differences" in result.stderr


def test_a_model_in_plain_python_takes_totals_that_start_high(command):
    totals = 1000 + np.cumsum([0, 2.1, 1.9, 2.2, 1.8, 2.0])
    pd.DataFrame({"dose": range(6), "Response": totals}).to_csv("totals.csv", index=False)
    given = [*LINE[:4], "--param", "a=1", *LINE[6:], "--model", "model.py:plain", "--cumulative"]
    printed = json.loads(command("fit", "totals.csv", *given, "--json", "--out", "out").stdout)
    assert printed["estimate"]["b"] == pytest.approx(2)


def test_plant_growth_files_as_they_are(command, reference_data, tmp_path):
    (tmp_path / "growth.py").write_text("from plant_growth import exponential")
    data = reference_data / "plant_growth" / "PLGG_growthdata_hiCO2.csv"
    options = (
        "--x day --y area --model growth.py:exponential --param rate=0:1 --by genotype --method ls"
    )
    printed = json.loads(command("fit", data, *options.split(), "--json").stdout)
    rates = {label: fit["estimate"]["rate"] for label, fit in printed.items()}
    assert rates == pytest.approx({"Glyk": 0.213, "PLGG": 0.243, "WT": 0.230}, abs=0.018)


def test_every_method_has_a_short_name():
    kinds = [getattr(jc, name) for name in jc.__all__ if name[0].isupper() and name != "Method"]
    methods = {kind.__name__ for kind in kinds if issubclass(kind, jc.Method)}
    assert methods == set(METHODS.values())
    assert all(getattr(jc, name)() for name in methods)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "sir", "--by", "grup"], "The columns are 'Dose', 'Response' and 'group'"),
        (["--model", "sir", "--y", "group"], "does not hold numbers"),
        (["--model", "sir"], "asks for 'N'"),
        (["--model", "sir", "--param", "c=3:1"], "low must be below high"),
        (["--model", "sir", "--param", "c"], "NAME=LOW:HIGH"),
        (["--model", "sir", "--method", "best"], "'l2', 'ls'"),
        (["--model", "model.py:nope"], "It defines plain"),
        (
            ["--model", "model.py:by_place"],
            "KeyError: 0. A simulator takes (x, p), and reads p['a']",
        ),
        (["--model", "model.py:fussy"], "Error: Set header=3 in row 2"),
        (["--model", "model.py:line", "--df", "3"], "--df is for --noise student_t"),
        (["--model", "model.py:line", "--time-unit", "hours"], "holds dates or elapsed times"),
        (["--model", "model.py:line", "--method", "if2"], "needs a random process"),
        (["--model", "missing.py:f"], "no file 'missing.py'"),
        (["--model", "model.py:line", "--noise", "poisson"], "Counts must be whole"),
        (["--model", "sir", "--decimal", ","], "--decimal"),
        ([], "Missing option '--model'"),
    ],
)
def test_an_error_is_one_line(command, arguments, message):
    result = command("fit", "one.csv", *LINE, *arguments)
    assert (result.exit_code != 0, result.stdout) == (True, "")
    (line,) = result.stderr.replace("loading\n", "").splitlines()
    assert message in line


def test_labels_that_look_like_numbers_stay_apart(command):
    table = pd.read_csv("data.csv", sep=";", decimal=",")
    labels = ["1.1", "1.10", "007"]
    table.assign(group=np.repeat(labels, len(curves.X))).to_csv("codes.csv", index=False)
    result = command(
        "fit", "codes.csv", *LINE, "--model", "model.py:line", "--by", "group", "--json"
    )
    assert list(json.loads(result.stdout)) == labels


def test_weekly_counts_take_a_period(command, tmp_path):
    truth = {"beta": 0.4, "gamma": 0.2, "N": 1e5, "I_init": 50}
    cases = jc.models.sir().ode("S->I", period=7)(7.0 * np.arange(1, 13), truth)
    dates = pd.date_range("2021-01-10", periods=12, freq="7D")
    pd.DataFrame({"date": dates, "cases": curves.noisy(cases, 20)}).to_csv("weeks.csv", index=False)
    given = "--x date --y cases --model sir --observe S->I --period 7 --method ls --json"
    given += " --param beta=0.1:1 --param gamma=0.2 --param N=1e5 --param I_init=50"
    printed = json.loads(command("fit", "weeks.csv", *given.split()).stdout)
    assert printed["origin"] == "2021-01-03"
    assert printed["estimate"]["beta"] == pytest.approx(0.4, rel=0.01)


def test_groups_with_dates_can_share_an_origin(command):
    days = np.array([1, 2, 3, 4, 11, 12, 13, 14])
    table = {"dose": pd.Timestamp("2020-03-01") + pd.to_timedelta(days, "D"), "Response": 1 + days}
    pd.DataFrame(table).assign(name=list("AAAABBBB")).to_csv("dated.csv", index=False)
    arguments = ["fit", "dated.csv", *LINE[:4], "--param", "a=-20:20", *LINE[6:], "--by", "name"]
    arguments += ["--model", "model.py:line", "--json"]
    own = command(*arguments)
    assert "--origin" in own.stderr
    assert json.loads(own.stdout)["B"]["origin"] == "2020-03-11"
    shared = json.loads(command(*arguments, "--origin", "2020-03-01").stdout)
    assert [fit["estimate"]["a"] for fit in shared.values()] == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("if2", jc.IteratedFiltering(30, starts=1, iterations=5)),
        ("pmcmc", jc.ParticleMCMC(100, chains=2, warmup=50, particles=30)),
    ],
)
def test_a_particle_filter_takes_dated_counts(name, method, command, tmp_path, monkeypatch):
    """Of 40 who are ill, about half recover each week."""
    monkeypatch.setattr(jc, METHODS[name], lambda: method)
    (tmp_path / "ill.py").write_text(
        "import jaxcal as jc\n"
        "flows = [('I', 'R', lambda t, s, p: p['rate'])]\n"
        "model = jc.Compartments(flows, lambda p: dict(I=40, R=0))"
    )
    dates = pd.date_range("2021-01-10", periods=4, freq="7D")
    pd.DataFrame({"date": dates, "well": [21, 9, 5, 2]}).to_csv("weeks.csv", index=False)
    given = "--x date --y well --model ill.py:model --observe I->R --period 7 --noise poisson"
    given += f" --param rate=0.01:1 --method {name} --json --out out"
    printed = json.loads(command("fit", "weeks.csv", *given.split()).stdout)
    assert printed["origin"] == "2021-01-03" and (tmp_path / "out" / "fit.png").exists()
    assert 0.04 < printed["lower"]["rate"] < np.log(2) / 7 < printed["upper"]["rate"] < 0.25


def test_the_report_names_lines_and_flags(command):
    table = pd.read_csv("one.csv")
    table.loc[7, "Response"] += 50
    Path("slip.csv").write_text("A title\n\n" + table.to_csv(index=False))
    report = " ".join(command("fit", "slip.csv", *LINE, "--model", "model.py:line").stdout.split())
    assert "Line 11 is an outlier" in report and "use --noise student_t." in report


def test_a_failed_group_leaves_no_file_of_an_earlier_run(command, tmp_path):
    arguments = [*LINE, "--model", "model.py:line", "--by", "group", "--out", "out"]
    table = pd.read_csv("one.csv")
    table.assign(group="b").to_csv("first.csv", index=False)
    assert command("fit", "first.csv", *arguments).exit_code == 0
    both = pd.concat([table.assign(group="NA"), table[:1].assign(group="b")])
    both.to_csv("second.csv", index=False)
    result = command("fit", "second.csv", *arguments)
    assert result.exit_code == 1 and "could not be fitted: 'b'" in result.stderr
    names = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert names == [".jaxcal.json", "fit-NA.nc", "fit-NA.png", "summary.csv"]


def test_a_mistake_in_the_file_does_not_wait_for_jax(command):
    script = (
        "import atexit, sys; from jaxcal.cli.main import main; "
        "atexit.register(lambda: print('jax' in sys.modules)); main()"
    )
    arguments = ["fit", "one.csv", *LINE, "--model", "sir", "--where", "group=none"]
    result = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True)
    assert (result.stdout.strip(), b"finds no 'none'" in result.stderr) == (b"False", True)


def test_a_country_from_the_johns_hopkins_running_totals(command, reference_data):
    data = reference_data / "covid19" / "countries-aggregated.csv"
    given = "--x Date --y Confirmed --cumulative --where Country=Germany --where Confirmed>=100"
    given += " --where Date<=2020-05-31 --model sir --noise negative_binomial --param beta=0.05:2"
    given += " --param gamma=0.01:1 --param N=1e3:1e8:log --param I_init=1:1e5:log --json"
    printed = json.loads(command("fit", data, *given.split()).stdout)
    assert (printed["origin"], printed["warnings"]) == ("2020-02-29", [])
    assert printed["y"]["Confirmed"]["matched_with"] == "S->I"
    assert printed["estimate"]["R0"] == pytest.approx(2.67, abs=0.1)
    # Germany had confirmed 183,410 cases by 31 May, and 130 on 1 March.
    cases = jc.models.sir().ode("S->I", period=91)([92], printed["estimate"])
    assert cases[0] == pytest.approx(183_410 - 130, rel=0.1)


def test_theophylline_with_its_subjects_as_groups(command, reference_data, tmp_path):
    (tmp_path / "pk.py").write_text(
        "import jax.numpy as jnp\n"
        "def oral(x, p):\n"
        "    ke, ka, cl = (jnp.exp(p[name]) for name in ('log_ke', 'log_ka', 'log_cl'))\n"
        "    t, dose = x.T\n"
        "    return dose * ke * ka / (cl * (ka - ke)) * (jnp.exp(-ke * t) - jnp.exp(-ka * t))\n"
    )
    data = reference_data / "theophylline" / "theoph.csv"
    given = "--x Time --x Dose --y conc --groups Subject --model pk.py:oral --json"
    given += " --param log_ke=-5:-1 --param log_ka=-1:3 --param log_cl=-6:0"
    printed = json.loads(command("fit", data, *given.split()).stdout)
    for name, published in {"log_ke": -2.455, "log_ka": 0.466, "log_cl": -3.227}.items():
        assert printed["lower"][name] < published < printed["upper"][name]
    # Pooled least squares gives 0.048, and 0.080 clustered by subject.
    assert printed["stderr"]["log_cl"] == pytest.approx(0.08, abs=0.015)
