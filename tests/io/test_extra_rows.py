"""Rows that are not data: units under the header, and statistics at the foot."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from noncoplanar import InputError, locate, read_array
from noncoplanar.io.arrays import read_site
from noncoplanar.model.sky import even_sky
from tests.support import STAND_IN, delay_table

ARRAY = read_array(STAND_IN)
NAMES = pd.Index(ARRAY.names, name="name")
ANTENNAS = pd.DataFrame(ARRAY.positions_m, NAMES, ["east_m", "north_m", "up_m"])
EVENTS = delay_table(ARRAY, even_sky(5, 30)).set_axis(list("abcde")).rename_axis("id")
FOOTERS = {
    "Mean and Std": lambda table: table.agg(["mean", "std"]).set_axis(["Mean", "Std"]),
    "extremes": lambda table: table.agg(["max", "min"]).set_axis(["MAX:", "Min."]),
    "rounded median": lambda table: table.agg(["median"]).round(1),
    "population σ": lambda table: table.std(ddof=0).to_frame("Std. dev. (ns)").T,
    "sum": lambda table: table.agg(["sum"]),
    "describe": lambda table: table.describe(),
    "stale total": lambda table: table.iloc[:1].set_axis(["Total"]),
}


def with_footer(table, footer):
    return pd.concat([table, FOOTERS[footer](table)]).rename_axis(table.index.name)


@pytest.mark.parametrize("footer", FOOTERS)
def test_summary_rows_are_no_antennas_or_spots(tmp_path, caplog, footer):
    path = tmp_path / "a.csv"
    with_footer(ANTENNAS, footer).reset_index().iloc[:, ::-1].to_csv(path, index=False)
    assert read_array(path).names == tuple(read_site(path).names) == ARRAY.names
    assert "skipped as a summary of other rows: line 6" in caplog.text


@pytest.mark.parametrize("footer", FOOTERS)
def test_summary_rows_are_no_events(cli, footer):
    events = with_footer(EVENTS, footer)
    events.to_csv("d.csv")
    outcome = cli("locate", STAND_IN, "d.csv")
    assert "skipped as a summary of other rows: line 7" in outcome.err
    assert outcome.table().id.tolist() == list("abcde")
    assert locate(ARRAY, events).index.tolist() == list("abcde")
    assert locate(ARRAY, events.reset_index()).id.tolist() == list("abcde")


@pytest.mark.parametrize("rows_per_chunk", [2, 5, 6])
def test_a_summary_is_found_wherever_a_chunk_ends(cli, monkeypatch, rows_per_chunk):
    monkeypatch.setattr("noncoplanar.io.table.CHUNK_CELLS", 7 * rows_per_chunk)
    with_footer(EVENTS, "extremes").to_csv("d.csv")
    assert cli("locate", STAND_IN, "d.csv").table().id.tolist() == list("abcde")


@pytest.mark.parametrize("name", ["Max", "STD", "Median"])
def test_a_real_antenna_or_event_with_such_a_name_is_kept(tmp_path, caplog, name):
    with_footer(ANTENNAS.rename({"A3": name}), "Mean and Std").to_csv(tmp_path / "a.csv")
    assert read_array(tmp_path / "a.csv").names == ("A0", "A1", "A2", name)
    assert locate(ARRAY, EVENTS.rename({"e": name})).index[-1] == name
    assert caplog.text.count("read as data, although labelled like a statistic") == 2


def test_a_category_in_the_first_column_is_no_summary(caplog):
    assert len(locate(ARRAY, EVENTS.set_axis(["peak", "mean", "peak", "mean", "mean"]))) == 5
    assert "summary" not in caplog.text


def test_a_row_of_units_completes_the_headings(tmp_path):
    rows = (ANTENNAS / 0.3048).to_csv(header=False)
    (tmp_path / "a.csv").write_text(f"Station,East,North,Height\n,ft,(ft),feet\n{rows}")
    np.testing.assert_allclose(read_array(tmp_path / "a.csv").positions_m, ARRAY.positions_m)


@pytest.mark.parametrize(("ending", "in_cell"), [("_us", ""), ("", ""), ("_us", " µs")])
def test_events_may_have_units_in_a_row_and_in_their_cells(cli, ending, in_cell):
    header = ",".join(["id", *(name.replace("_ns", ending) for name in EVENTS)])
    rows = ((EVENTS / 1e3).astype(str) + in_cell).to_csv(header=False)
    Path("d.csv").write_text(f"{header}\n{',us' * 6}\n{rows}", "utf-8")
    for found in (cli("locate", STAND_IN, "d.csv").table(), locate(ARRAY, pd.read_csv("d.csv"))):
        np.testing.assert_allclose(found[["alpha", "beta", "gamma"]], even_sky(5, 30), atol=1e-9)


def test_a_row_of_other_units_is_refused_in_a_dataframe():
    units = pd.DataFrame("us", index=["unit"], columns=EVENTS.columns)
    with pytest.raises(InputError, match="row unit: column tau_A0_A1_ns is in nanoseconds"):
        locate(ARRAY, pd.concat([units, EVENTS]))
