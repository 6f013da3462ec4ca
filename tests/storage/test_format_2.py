"""Every file of format 2 opens with the answers that were recorded when it was made."""

import json

import pytest
from format_2_fits import CASES, EXPECTED, FILES, path_of, predictions, record, with_code
from test_format_1 import EXACT, PREDICTED, ROUNDING, WORKED_OUT, assert_same

import jaxcal as jc

RECORDS = json.loads(EXPECTED.read_text())
ROUNDED = {*WORKED_OUT, "band", "pointwise"}


def test_every_case_has_a_file_and_a_record():
    assert {*CASES} == {*RECORDS} == {path.stem for path in FILES.glob("*.nc")}


@pytest.mark.parametrize("name", CASES)
def test_a_file_gives_its_answers_and_loses_none_if_saved_again(name, tmp_path):
    jc.load(path_of(name)).save(tmp_path / "again.nc")
    for path in (path_of(name), tmp_path / "again.nc"):
        for part, value in record(jc.load(path)).items():
            assert_same(value, RECORDS[name][part], ROUNDING if part in ROUNDED else EXACT, part)
        found = predictions(with_code(path, name), name)
        assert_same(found, RECORDS[name]["predictions"], PREDICTED, "predictions")
