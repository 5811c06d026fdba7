from unittest.mock import patch

import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.text import Text

from noncoplanar.plots.figure_files import FigureFiles


def test_a_figure_is_drawn_once_for_each_file_and_its_pdf_embeds_a_truetype_font(tmp_path):
    files = FigureFiles(tmp_path / "a.png", tmp_path / "a.pdf")
    with (
        patch.object(Figure, "draw", autospec=True, side_effect=Figure.draw) as draw,
        files.figure(1, "A heading") as figure,
    ):
        figure.subplots()
    assert draw.call_count == 2
    assert b"/CIDFontType2" in files.pdf.read_bytes()


@pytest.mark.parametrize(("width_mm", "is_stacked"), [(89, True), (183, False)])
def test_a_bare_figure_keeps_only_its_letters_labels_and_legend(tmp_path, width_mm, is_stacked):
    files = FigureFiles(tmp_path / "a.png", tmp_path / "a.pdf", bare_width_mm=width_mm)
    with files.figure(2, "A heading") as figure:
        for letter, axes in zip("ab", figure.subplots(1, 2), strict=True):
            axes.plot([], label="Line")
            axes.set(title=f"({letter}) A title", xlabel="East", xticks=[], yticks=[])
            axes.set_title("A remark", loc="right")
        figure.supxlabel("A note")
        figure.legend(title="Another note")
    assert {text.get_text() for text in figure.findobj(Text)} == {"", "(a)", "(b)", "East", "Line"}
    one, two = (axes.get_position() for axes in figure.axes)
    assert (one.y0 > two.y1, one.x1 < two.x0) == (is_stacked, not is_stacked)
    assert imread(files.png).shape[1] == pytest.approx(width_mm / 25.4 * 600, abs=1)
