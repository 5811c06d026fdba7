import csv
from dataclasses import dataclass

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from noncoplanar.io.output import atomic_file
from noncoplanar.io.results import read_rows, section, write_rows


@dataclass
class Row:
    name: str
    value: float = 0.0
    count: int | None = None
    good: bool = False


@example(name="'=1", value=0.0)
@given(st.text("=+-@'\",;#\n 03aé", min_size=1, max_size=6), st.floats(allow_nan=False))
def test_text_and_numbers_come_back_exactly(tmp_path_factory, name, value):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    rows = [Row(name, value), Row("03", value, -3, True)]
    write_rows(path, rows)
    assert read_rows(path, Row) == rows


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-A1", "@SUM(A1)"])
def test_a_name_is_no_formula(tmp_path, name):
    write_rows(tmp_path / "t.csv", [Row(name)])
    assert list(csv.reader((tmp_path / "t.csv").read_text().split()))[1][0] == f"'{name}"


def test_a_name_is_no_markup():
    assert "<b>" not in section("<b>", ["<b>"], [["<b>"], ["<b>"]])


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.csv", "old")]
