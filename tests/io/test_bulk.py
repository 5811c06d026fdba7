"""Reading and writing in bulk give exactly what the careful ways give."""

from dataclasses import replace

import numpy as np
import pytest

from noncoplanar import InputError
from noncoplanar.io.arrays import SITE_FILE
from noncoplanar.io.digits import format_rows
from noncoplanar.io.files import TextRows
from noncoplanar.io.output import number_cells
from noncoplanar.io.table import open_table

PLAIN_CELLS = ["1", "-2.50", "1e3", "a", "b", "nan"]
ODD_CELLS = [
    "",
    "é",
    " 7 ",
    "\t",
    "\xa0x\x1f",
    '"a,b"',
    '"two\nlines"',
    "#",
    "\ufeff1",
    "\x1a",
    "Mean",
]
ODD_LINES = ["", " ", ",,", " , ,\t", "# note", "#1,2,3", "1,2,3,", "Total,1,2", "1\x0c,2,\u20283"]
FAULTS = ["1,2", "1,2,3,4", "1,2\n1,2,3,4", '"open,2,3', "x" * 131_073 + ",2,3"]


def random_text(rng):
    """A table of three columns, in which a few of the cells, lines and line endings are unusual."""
    odd = rng.choice([0, 0.01, 0.1])

    def pick(usual, unusual):
        choices = unusual if rng.random() < odd else usual
        return choices[rng.integers(len(choices))]

    rows = [",".join(pick(PLAIN_CELLS, ODD_CELLS) for _ in range(3)) for _ in range(40)]
    lines = [pick([row], ODD_LINES) for row in rows]
    if rng.random() < 0.2:
        lines[rng.integers(len(lines))] = FAULTS[rng.integers(len(FAULTS))]
    header = rng.choice(["name,east_m,north_m", "Station,Easting,Northing"])
    ending = str(rng.choice(["\n", "\r\n", "\r"]))
    text = "".join(line + pick([ending], ["\n", "\r"]) for line in [header, *lines])
    return text[: rng.choice([len(text), -1])].replace(",", rng.choice(list(",,;\t|")))


def test_clean_blocks_give_the_chunks_warnings_and_faults_of_the_careful_reader(
    tmp_path, monkeypatch, caplog
):
    path, in_bulk, taken = tmp_path / "table.csv", TextRows.clean_rows, []

    def counted(*arguments):
        found = in_bulk(*arguments)
        taken.append(found.count if found else 0)
        return found

    def read(clean_rows, block_characters):
        monkeypatch.setattr(TextRows, "clean_rows", clean_rows)
        monkeypatch.setattr("noncoplanar.io.files.BLOCK_CHARACTERS", block_characters)
        caplog.clear()
        try:
            with open_table(path, form) as table:
                found = [(chunk.places, list(chunk.columns)) for chunk in table.chunks()]
        except InputError as error:
            found = str(error)
        return found, caplog.messages

    rng = np.random.default_rng(0)
    for _ in range(200):
        path.write_bytes(random_text(rng).encode())
        monkeypatch.setattr("noncoplanar.io.table.CHUNK_CELLS", rng.choice([10, 50, 1000]))
        monkeypatch.setattr("noncoplanar.io.table.CHUNK_CHARACTERS", rng.choice([60, 10**6]))
        form = replace(SITE_FILE, mostly_spare=rng.random() < 0.5)
        careful = read(lambda *_: None, 10**6)
        assert read(counted, rng.choice([1, 30, 100, 10**6])) == careful
    assert sum(taken) > 1000  # rows, so the bulk reader did take part


def hard_numbers(rng, count):
    """Numbers of every size, with ties, and with neighbours of ties and of powers of ten."""
    powers = 10.0 ** rng.integers(-14, 15, count)
    ties = (rng.integers(0, 10 ** rng.integers(1, 13, count)) + 0.5) * powers
    nines = (1 - 0.5 * 10.0 ** -rng.integers(1, 17, count)) * powers
    edges = np.concatenate([powers, ties, nines])
    short = rng.integers(0, 10**5, count) / 10.0 ** rng.integers(0, 9, count)
    wide = 10 ** rng.uniform(-110, 110, count)
    special = np.resize([0, np.nan, np.inf, 5e-324, 1.7e308, 9.9999999999999e99], count // 10)
    parts = [edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf), short, wide, special]
    values = np.concatenate([*parts, rng.random(count) * powers])
    return rng.permutation(values * rng.choice([-1, 1], len(values)))


@pytest.mark.parametrize(
    "form", [*(f"%.{n}g" for n in (1, 4, 6, 7, 9, 10, 12, 14)), *(f"%.{n}f" for n in (0, 3, 4, 9))]
)
def test_numbers_are_written_as_python_writes_them(form):
    values = hard_numbers(np.random.default_rng(0), 1000)
    rows = np.column_stack([values, np.resize([1.5, -20, np.nan], len(values))])
    expected = [f"{form % a},{b:.7g}".replace("nan", "") for a, b in rows.tolist()]
    assert number_cells(rows, [form, "%.7g"]) == expected


def test_ordinary_numbers_are_not_left_to_python():
    values = np.random.default_rng(0).normal(size=(1000, 3)) * [1e-6, 1, 1e4]
    _, doubtful = format_rows(values, ["%.7g", "%.10g", "%.4f"])
    assert not doubtful.any()
