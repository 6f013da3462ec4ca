import flags
import pytest

from jaxcal.cli.wording import reworded


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("Give dayfirst=True or dayfirst=False.", "Give --dayfirst or --monthfirst."),
        ("Give decimal='.' or decimal=','.", "Give --decimal . or --decimal ,."),
        ("Give the option delimiter or header.", "Give --delimiter or --header."),
        ("Give header=3, or max_bytes=80000000.", "Give --header 3, or --max-bytes 80000000."),
        ("Give censored={'BLQ': '<LIMIT'}.", "Give --censored 'BLQ<LIMIT'."),
        ("Give dates={'Run time': '%M:%S'}.", "Give --dates 'Run time=%M:%S'."),
        ("Give missing=['ND', 'n.d.'].", "Give --missing ND --missing n.d.."),
        ("Use noise=jc.noise.Cumulative('poisson').", "Use --cumulative."),
        ("Give each row's groups=, for jc.L2().", "Give each row's --groups, for --method l2."),
        ("Use jc.MaximumPosterior() or jc.Bayes(None).", "Use --method map or --method mcmc."),
        ("Raise warmup and draws.", "Raise warmup and draws (in Python)."),
        ("Use smoother='residuals'.", "Use smoother='residuals' (in Python)."),
        ("Line 3 holds 'header=0 in row 1'.", "Line 3 holds 'header=0 in row 1'."),
        ("y is -1 in row 1 (from 0).", "The column 'WT.1' is -1 on line 3."),
        (
            "The increment of y is 0.5 in row 8 (from 0).",
            "The increment of 'WT.3' is 0.5 on line 4.",
        ),
        ("Rows 0, 2 and 3 more (from 0) are outliers.", "Lines 2, 4 and 3 more are outliers."),
        ("It collapses at time 2 (row 2, from 0).", "It collapses at time 2 (line 4)."),
    ],
)
def test_a_message_names_flags_and_lines(python, command):
    assert reworded(python, flags.parts("repeat_names.csv", "--x time --y WT")[""]) == command


def test_a_column_named_like_an_option_keeps_its_name(tmp_path):
    rows = flags.parts(flags.written(tmp_path, "t,year=2\n1,2\n2,3\n"), "--x t --y year=2")[""]
    assert reworded("The values of year=2 need year=3.", rows).endswith("year=2 need --year 3.")
