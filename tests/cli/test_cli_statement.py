"""The problems that flags state, without fitting them."""

import re

import click
import flags
import numpy as np
import pandas as pd
import pytest
from flags import SIR

import jaxcal as jc
from jaxcal.cli import terminal
from jaxcal.cli.parameters import PRIORS, read_parameters
from jaxcal.cli.totals import totals_hints

COUNTS = f"{SIR} --noise poisson"
TRUTH = {"beta": 0.6, "gamma": 0.25, "N": 5000.0, "I_init": 5.0}


def counts_file(folder, values, name="cases"):
    table = pd.DataFrame({"day": 1 + np.arange(len(values)), name: values})
    return flags.written(folder, table.to_csv(index=False))


def outbreak(observe):
    means = jc.models.sir().ode(observe)(np.arange(1.0, 31), TRUTH)
    return np.random.default_rng(0).poisson(means)


@pytest.mark.parametrize(
    ("name", "values", "given", "expected"),
    [
        ("new", [1, 5, 3], "", "S->I"),
        ("NewCases", [1, 5, 3], "", "S->I"),
        ("daily_incidence", [1, 5, 3], "", "S->I"),
        ("in_bed", [1, 5, 3], "", "I"),
        ("cases", [3000, 4000, 3000], "", "I"),
        ("cases", [1, 5, 9], "--cumulative", "S->I"),
        ("cases", [1, 5, 3], "--period 1", "S->I"),
        ("new", [1, 5, 3], "--observe R", "R"),
        ("cases", [1, 5, 3], "", None),
        ("New York", [1, 5, 3], "", None),
        ("new_deaths", [1, 5, 3], "", None),
        ("new", [3000, 4000, 3000], "", None),
    ],
)
def test_evidence_settles_what_y_is_or_leaves_a_question(name, values, given, expected, tmp_path):
    data = counts_file(tmp_path, values, name)
    seen = flags.statement(data, f"--x day --y '{name}' {COUNTS} {given}")[1]
    assert seen.names == (expected or "I",)
    assert (seen.question is None) == (expected is not None)
    assert expected or "--observe I or --observe 'S->I'" in seen.question


def test_a_fit_decides_only_if_it_is_good(tmp_path):
    def seen(values):
        return flags.statement(counts_file(tmp_path, values), f"--x day --y cases {COUNTS}")[1]

    new = outbreak("S->I")
    assert seen(new) == (("S->I",), "that fits well, and I does not", None)
    second_wave = np.round(150 * np.exp(-((np.arange(30) - 27) ** 2) / 12)).astype(int)
    assert seen(new + second_wave).question is not None


def test_someone_at_a_terminal_is_asked(tmp_path, monkeypatch):
    monkeypatch.setattr(terminal, "can_ask", lambda: True)
    monkeypatch.setattr("click.termui.visible_prompt_func", lambda _: "incidence")
    seen = flags.statement(counts_file(tmp_path, [1, 5, 3]), f"--x day --y cases {COUNTS}")[1]
    assert seen == (("S->I",), "you said so", None)


def test_new_cases_give_the_true_reproduction_number():
    problem = flags.stated("epi.csv", f"--x date --y new {COUNTS}").problem
    estimate = jc.estimate(problem, jc.MaximumLikelihood())
    assert estimate["beta"] / estimate["gamma"] == pytest.approx(2.4, abs=0.2)


@pytest.mark.parametrize(
    ("data", "given", "x", "origin"),
    [
        ("hours.csv", "--x time --y y --time-unit hours", [0, 1, 2], "2021-03-01 09:00"),
        (
            "hours.csv",
            "--x time --y y --time-unit minutes --origin '2021-03-01 08:30'",
            [30, 90, 150],
            "2021-03-01 08:30",
        ),
        ("hms.csv", "--x Time --y OD --time-unit hours", [0, 1.5, 3, 25.5], None),
        ("ymd.csv", "--x day --y y", [1, 2, 3, 4, 5], "2020-03-27"),
        ("epi_week.csv", f"--x WEEK --y new {COUNTS}", 7 * np.arange(1, 31), "2019-09-29"),
        ("epi_week.csv", f"--x WEEK --y new {COUNTS} --time-unit weeks", [1, 2], "2019-09-29"),
    ],
)
def test_times_have_a_unit_and_an_origin(data, given, x, origin):
    stated = flags.stated(data, given)
    np.testing.assert_allclose(stated.problem.x[: len(x)], x)
    assert next(iter(stated.clock.described().values()))["origin"] == origin


def test_a_week_is_counted_whole():
    simulator = flags.stated("epi_week.csv", f"--x WEEK --y new {COUNTS}").problem.simulator
    assert simulator.days_counted == 7


def test_hours_counted_in_days_are_pointed_out():
    (warning,) = flags.stated("hours.csv", "--x time --y y").clock.unit_warnings()
    assert "7 hours, but is counted in days since 2021-02-28" in warning


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        ("epi_neg.csv", "--y new", r"'new' is -12 on line 22\..* --noise gaussian"),
        ("epi.csv", "--y new --origin 2021-03-10", "first date, 2021-03-01 on line 2, is before"),
        ("epi.csv", "--y new --y cumulative", "one --observe for each"),
        ("epi.csv", "--y new --groups new --method if2", "Use --by, not --groups"),
    ],
)
def test_a_refusal_is_in_the_commands_terms(data, given, message):
    with pytest.raises(click.ClickException, match=message):
        flags.stated(data, f"--x date {given} {COUNTS}")


def test_totals_after_a_filter_count_from_the_first():
    given = f"--x date --y cumulative --cumulative {COUNTS} --origin 2021-02-28"
    assert list(flags.stated("epi.csv", given).problem.y[:3]) == [4, 8, 16]
    cut = flags.stated("epi.csv", f"{given} --where 'date>=2021-03-10'").problem
    assert (list(cut.x[:2]), list(cut.y[:2])) == ([11, 12], [101, 101 + 110])
    new = jc.models.sir().ode("S->I")(np.arange(1.0, 31), TRUTH)
    np.testing.assert_allclose(cut.simulator(cut.x, TRUTH), np.cumsum(new[10:]), rtol=1e-4)


def test_totals_that_start_high_count_from_the_first(tmp_path):
    data = counts_file(tmp_path, [1000, 1003, 1005, 1009])
    problem = flags.stated(data, "--x day --y cases --cumulative").problem
    assert list(problem.y) == [3, 5, 9]
    assert list(problem.simulator(problem.x, {"a": 997, "b": 3})) == [3, 6, 9]


def test_a_falling_total_costs_the_fewest_rows(tmp_path):
    data = counts_file(tmp_path, [2, 5, 9, 0, 14, 90, 20, 20, 26])
    stated = flags.stated(data, f"--x day --y cases --cumulative {COUNTS}")
    np.testing.assert_array_equal(stated.problem.y, [2, 5, 9, np.nan, 14, np.nan, 20, 20, 26])
    assert "left out on lines 5 and 7" in stated.warnings[0]


def test_totals_of_several_series_are_refused():
    with pytest.raises(click.UsageError, match=r"lines 2, 10, 18 and 26\. Choose a series"):
        flags.stated("grp.csv", "--x t --y y --cumulative")


def test_undeclared_totals_get_a_hint():
    hints = [
        totals_hints(flags.parts("epi.csv", f"--x date --y {y}")[""]) for y in ("cumulative", "new")
    ]
    assert "give --cumulative" in hints[0][0] and hints[1] == []


def test_noise_takes_limits_and_degrees_of_freedom():
    given = "--x time --y y --noise student_t --df 3 --censored '<1.25' --censored '>8'"
    problem = flags.stated("hours.csv", given).problem
    assert problem.noise.noise.df == 3
    assert list(problem._spec.datasets[0].noise.censored[:, 0]) == [-1, -1, 0, 0, 0, 0, 0, 1]


def test_priors_are_numpyros():
    given = ["a=LogNormal(0, 0.5)", "b=0:5:normal(2,1)", "c=1:9:log", "d=3"]
    a, b, c, d = read_parameters(given).values()
    assert (a.low, a.prior.mean) == (0, pytest.approx(np.exp(0.125)))
    assert (b.low, b.high, b.prior.loc, c.log, d) == (0, 5, 2, True, 3)
    for name, (family, arguments) in PRIORS.items():
        numbers = ",".join("123"[: len(arguments.split(","))])
        assert type(read_parameters([f"a={name}({numbers})"])["a"].prior).__name__ == family


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a=print(1)", "the priors are normal(MEAN,SD), "),
        ("a=normal(0)", "write normal(MEAN,SD)"),
        ("a=normal(0,1+1)", "with numbers"),
        ("a=normal(0,-1)", "cannot take these numbers"),
        ("a=uniform(2,1)", "--param a=uniform(2,1)"),
        ("a=3:log", "NAME=LOW:HIGH:log"),
    ],
)
def test_a_mistaken_parameter_is_explained(text, message):
    with pytest.raises(click.UsageError, match=re.escape(message)):
        read_parameters([text])
