"""Loads a figure's tables, draws it, and saves it twice."""

from importlib import import_module
from pathlib import Path
from typing import Any

from noncoplanar.figures.style import house_style
from noncoplanar.files.output import whole_file
from noncoplanar.files.results import read_arrays, read_rows


def draw(figure: str, png: Path, pdf: Path, **arguments: Any) -> None:
    for name, value in arguments.items():
        if isinstance(value, Path):
            arguments[name] = read_arrays(value) if value.suffix == ".npz" else read_rows(value)
    module, function = figure.split(".")
    with house_style():
        drawn = getattr(import_module(f"noncoplanar.figures.{module}"), function)(**arguments)
        with whole_file(png) as stream:
            drawn.savefig(stream, format="png", metadata={"Software": None})
        drawn.set_layout_engine("none")  # the PDF keeps the PNG's layout
        with whole_file(pdf) as stream:
            drawn.savefig(stream, format="pdf", metadata={"CreationDate": None})
