"""Creating a study's figure in the project's style, and saving it as PNG and PDF."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from fontTools.subset import Options  # type: ignore[import-untyped]
from matplotlib import rc_context, rcParams
from matplotlib.figure import Figure

from noncoplanar.io.output import atomic_file
from noncoplanar.io.results import array_label, load_array
from noncoplanar.plots.style import WIDTH_IN, figure_style, legible


@dataclass(frozen=True)
class FigureFiles:
    """The paths of one figure's PNG and PDF."""

    png: Path
    pdf: Path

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
            self._save(figure)

    def _save(self, figure: Figure) -> None:
        """Lay the figure out once, and write both files."""
        _skip_font_layout_tables()
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        # While a figure has a layout engine, even an idle one, every save draws it twice.
        with rc_context({"figure.constrained_layout.use": False}):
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
