from unittest.mock import patch

import pytest
from matplotlib.figure import Figure

from noncoplanar.io.results import write_rows
from noncoplanar.plots.style import families, legible
from noncoplanar.studies.layouts.figures import draw_error_by_elevation
from noncoplanar.studies.layouts.tables import ElevationRow
from noncoplanar.studies.settings import Settings

NO_FONT = "\U0010fff0"  # a private character, which stands for any script with no font installed
ELSEWHERE = "\u210a"  # in the STIX fonts that come with Matplotlib, and not in the house font


def test_a_character_that_the_house_font_lacks_comes_from_another():
    assert legible(f"Süd {ELSEWHERE}") == f"Süd {ELSEWHERE}"
    assert len(families("Süd")) == 1
    assert len(families(ELSEWHERE)) == 2


@pytest.mark.filterwarnings("error:Glyph")
def test_every_layout_is_named_in_the_legend_and_none_as_boxes(tmp_path, caplog):
    names = ["_old", "北京", ELSEWHERE, f"site {NO_FONT}"]
    rings = [
        ElevationRow(name, "weighted", up, 1, 2, 3, False) for name in names for up in range(1, 41)
    ]
    write_rows(tmp_path / "rings.csv", rings)
    files = tmp_path / "a.png", tmp_path / "a.pdf"
    with patch.object(Figure, "savefig", autospec=True, side_effect=Figure.savefig) as save:
        draw_error_by_elevation(Settings(), tmp_path / "rings.csv", *files)
    shown = [text.get_text().strip() for text in save.call_args.args[0].legends[0].get_texts()]
    assert shown == ["_old", legible("北京"), ELSEWHERE, "site ‹10FFF0›"]
    assert "no installed font can draw site" in caplog.text
