"""Creating a study's figure in the project's style, and saving it as PNG and PDF."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from fontTools.subset import Options  # type: ignore[import-untyped]
from matplotlib import rc_context, rcParams
from matplotlib.figure import Figure

from noncoplanar.io.output import atomic_file
from noncoplanar.io.results import array_label, load_array
from noncoplanar.plots.style import WIDTH_IN, figure_style, legible

MM_PER_INCH = 25.4
MIN_TWO_COLUMN_MM = 150  # in a narrower figure, two panels leave no room for their ticks' labels
MAX_HEIGHT_IN = 8.5  # leaves a journal's page room for a caption
PRINT_DPI = 600  # which journals ask of figures that have both lines and dots


@dataclass(frozen=True)
class FigureFiles:
    """The paths of one figure's PNG and PDF.

    If ``bare_width_mm`` is above zero, the figure is saved at that width for a journal, without
    its heading, titles and notes.
    """

    png: Path
    pdf: Path
    bare_width_mm: float = field(default=0, kw_only=True)

    @property
    def is_one_column(self) -> bool:
        """Whether the figure is so narrow that its panels stand one above the other."""
        return 0 < self.bare_width_mm < MIN_TWO_COLUMN_MM

    @contextmanager
    def figure(
        self, height_in: float, heading: str = "", names: Iterable[str] = ()
    ) -> Iterator[Figure]:
        """Yield an empty figure in the project's style, and save it if the block succeeds.

        ``names`` are the user's words that will be drawn, for which fonts have to be found.
        """
        with figure_style(*names):
            figure = Figure(figsize=(WIDTH_IN, height_in), dpi=rcParams["savefig.dpi"])
            if heading:
                figure.suptitle(legible(heading), x=0.01, ha="left", fontsize=8, color="0.2")
            yield figure
            if self.bare_width_mm:
                self._make_bare(figure)
            self._save(figure)

    def _make_bare(self, figure: Figure) -> None:
        """Leave only the panels with their letters, and any legends, at the journal's width."""
        panels_in = figure.get_figheight()
        for note in [*figure.texts, *(legend.get_title() for legend in figure.legends)]:
            panels_in -= note.get_window_extent().height / figure.dpi
            note.set(text="", visible=False)
        for axes in figure.axes:
            letter = re.match(r"\(\w\)", axes.get_title("left"))
            axes.set_title(letter[0] if letter else "", y=1)
            axes.set_title("", loc="right", y=1)
        width_in = self.bare_width_mm / MM_PER_INCH
        height_in = panels_in * width_in / WIDTH_IN
        if self.is_one_column:
            # Side by side, each panel had only its share of the width, and so of this height.
            height_in *= len(figure.axes) ** 2
            column = figure.add_gridspec(len(figure.axes), 1)
            for row, axes in enumerate(figure.axes):
                axes.set_subplotspec(column[row])
        figure.set_size_inches(width_in, min(height_in, MAX_HEIGHT_IN))
        figure.set_dpi(PRINT_DPI)

    def _save(self, figure: Figure) -> None:
        """Lay the figure out once, and write both files."""
        _skip_font_layout_tables()
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        # While a figure has a layout engine, even an idle one, every save draws it twice.
        with rc_context({"figure.constrained_layout.use": False, "savefig.dpi": figure.dpi}):
            figure.set_layout_engine(None)
            with atomic_file(self.png) as stream:
                figure.savefig(stream, format="png", metadata={"Software": None})
            with atomic_file(self.pdf) as stream:
                figure.savefig(stream, format="pdf", metadata={"CreationDate": None})


@dataclass(frozen=True)
class ArrayFigureFiles(FigureFiles):
    """The files of a figure whose heading ends with the name of the run's array."""

    array: Path
    array_name: str

    @contextmanager
    def figure(
        self, height_in: float, heading: str = "", names: Iterable[str] = ()
    ) -> Iterator[Figure]:
        heading += f"Array: {array_label(self.array_name, load_array(self.array))}"
        with super().figure(height_in, heading, [*names, self.array_name]) as figure:
            yield figure


def _skip_font_layout_tables() -> None:
    """Have fontTools leave the tables for typesetting out of the fonts that a PDF embeds.

    A PDF places each glyph itself and never reads them, yet trimming them takes a quarter of a
    figure's time. Matplotlib has no option for this. If fontTools renames its list of tables to
    drop, figures only get slower.
    """
    dropped = getattr(Options, "_drop_tables_default", [])
    dropped.extend({"GDEF", "GPOS", "GSUB", "MATH", "kern"}.difference(dropped))
