"""Oscilloscopes' CSV exports: their headers, their clocks, and their marks for an overload."""

import numpy as np
import pytest

from noncoplanar import InputError
from noncoplanar.io.oscilloscopes import open_oscilloscope_csv
from tests.support import FIELD_DATA, needs_field_data

SAMPLES = np.random.default_rng(0).integers(-99, 99, (200, 2)) / 8
RIGOL = "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-3.000000e-07,4.000000e-09\n"
EPOCH = 1749650600


def written(folder, header, row, skip=None):
    rows = (row(n, a, b) + "\r\n" for n, (a, b) in enumerate(SAMPLES) if n != skip)
    (folder / "a.csv").write_text(header + "".join(rows), "utf-8")
    return folder / "a.csv"


FORMS = {
    "Rigol, counting samples": (RIGOL, lambda n, a, b: f"{n},{a},{b},"),
    "Rigol, in seconds": (
        "X,CH1,CH2,\nSecond,Volt,Volt,\n",
        lambda n, a, b: f"{n * 4e-9:e},{a},{b},",
    ),
    "Rigol, saved by a spreadsheet": (
        RIGOL.replace(",", ";").replace(".", ","),
        lambda n, a, b: f"{n};{a};{b};;".replace(".", ","),
    ),
    "no header": ("", lambda n, a, b: f"{(n - 50) * 4e-9:e},{a},{b}"),
    "no header, aligned": ("", lambda n, a, b: f"{n * 4e-9:14e} {a:8} {b:8}"),
    "no header, decimal commas": ("", lambda n, a, b: f"{n * 4e-9:e};{a};{b}".replace(".", ",")),
    "Unix seconds": ("Time (s),A,B\n", lambda n, a, b: f"{EPOCH}.{4 * n:09}0000,{a},{b}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_all_its_samples_and_their_rate_and_shows_a_lost_row(tmp_path, form):
    group = open_oscilloscope_csv(written(tmp_path, *FORMS[form]))
    np.testing.assert_array_equal(group.read(0, group.samples), SAMPLES.T)
    assert group.rate_hz == 250e6
    with pytest.raises(InputError, match="not evenly spaced"):
        open_oscilloscope_csv(written(tmp_path, *FORMS[form], skip=120))


def test_unix_seconds_in_a_floats_fewest_digits_are_even_whatever_their_number(tmp_path):
    for count in range(1000, 1060, 6):  # the last time's rounding tilts the line through them all
        rows = (f"{EPOCH + n * 4e-9!r},1,2\n" for n in range(count))
        (tmp_path / "a.csv").write_text("Time (s),A,B\n" + "".join(rows))
        assert open_oscilloscope_csv(tmp_path / "a.csv").samples == count


def test_unix_seconds_that_a_float_has_rounded_give_the_samples_but_no_rate(tmp_path, caplog):
    path = written(tmp_path, "Time (s),A,B\n", lambda n, a, b: f"{EPOCH + n * 4e-9:.9f},{a},{b}")
    group = open_oscilloscope_csv(path)
    assert (group.samples, group.rate_hz) == (200, None)
    assert f"at {EPOCH}.000000000 s; to date the rows, give start_time" in caplog.text


@pytest.mark.parametrize("form", ["Rigol, counting samples", "no header"])
def test_infinity_is_a_sample_and_a_bad_cell_is_named_by_its_own_line(tmp_path, form):
    header, row = FORMS[form]
    path = written(tmp_path, header, lambda n, a, b: row(n, {1: "∞", 2: "-inf"}.get(n, a), b))
    assert open_oscilloscope_csv(path).read(1, 3)[0].tolist() == [np.inf, -np.inf]
    path = written(tmp_path, header, lambda n, a, b: row(n, "oops" if n == 99 else a, b))
    with pytest.raises(InputError, match=f"line {100 + len(header.splitlines())}, column"):
        open_oscilloscope_csv(path)


@needs_field_data
@pytest.mark.parametrize(
    ("name", "above", "channels", "rate_hz"),
    [
        ("DS1054Z-A.csv", 2, 4, 2e9),
        ("DS1074Z-A.csv", 2, 3, 5e4),
        ("DS1074Z-B.csv", 2, 3, 2e7),
        ("rs_rtp_05.Wfm.csv", 0, 2, 4e10),
    ],
)
def test_real_exports_are_read(name, above, channels, rate_hz):
    group = open_oscilloscope_csv(path := FIELD_DATA / "oscilloscopes" / name)
    expected = np.loadtxt(path, delimiter=",", skiprows=above, usecols=range(1, channels + 1))
    np.testing.assert_array_equal(group.read(0, group.samples), expected.T)
    assert group.rate_hz == rate_hz
