"""The colours and Matplotlib settings that all figures share, and fonts for users' names."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from math import log10
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axis import Axis
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

log = logging.getLogger(__name__)

DEFAULT_FONT = "DejaVu Sans"
WIDTH_IN = 7.2  # two journal columns
# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY, YELLOW = "#E69F00", "#CC79A7", "#56B4E9", "#F0E442"
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, "#000000")
DASHES = ("-", "--", ":", "-.")


@contextmanager
def figure_style(*names: str) -> Iterator[None]:
    """Apply the project's Matplotlib settings, and none of the user's, while drawing and saving.

    ``names`` are the user's words in the figure. Fonts are chosen to cover them, with a warning
    where none does. Pass them through ``legible`` when drawing them.
    """
    for notice in filter(None, map(font_notice, dict.fromkeys(names))):
        log.warning("%s", notice)
    fonts = {"font.family": families("".join(names))}
    with matplotlib.style.context(["default", Path(__file__).with_suffix(".mplstyle"), fonts]):
        yield


def line_style(index: int) -> dict[str, Any]:
    """Colour and dashes for the index-th of many lines."""
    turn, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "linestyle": DASHES[turn % len(DASHES)]}


def plain_log_ticks(axis: Axis, room: float = 8.1) -> None:
    """Label a logarithmic axis as 0.1, 0.2, 0.5, 1, as densely as fits in about ``room`` ticks."""
    low, high = axis.get_view_interval()
    choices = ((1, 1.5, 2, 3, 4, 5, 7), (1, 2, 5), (1, 3))
    fits = (subs for subs in choices if len(subs) * log10(high / low) < room)
    axis.set_major_locator(LogLocator(subs=next(fits, (1,)), numticks=99))
    axis.set_major_formatter(FormatStrFormatter("%g"))
    axis.set_minor_formatter(NullFormatter())


def families(text: str) -> list[str]:
    """The font families needed to draw this text: the default one first, then any fallbacks."""
    needed = (_family(character) for character in text if not character.isascii())
    return list(dict.fromkeys([DEFAULT_FONT, *filter(None, needed)]))


def legible(text: str) -> str:
    """The text, with each character that no installed font has replaced by its code, as ‹5317›.

    Matplotlib would draw all such characters as the same box, and names could not be told apart.
    """
    return "".join(c if c.isascii() or _family(c) else f"‹{ord(c):04X}›" for c in text)


def font_notice(text: str) -> str:
    """A warning that no installed font can draw this text, or "" if it can be drawn as it is."""
    if legible(text) == text:
        return ""
    return f"no installed font can draw {text}, so figures show it as {legible(text)}"


@cache
def _family(character: str) -> str | None:
    """The name of an installed font that has this character, or None. The default comes first."""
    from matplotlib.font_manager import fontManager, get_font

    # Matplotlib's own Last Resort font has a box for every character.
    fonts = [f for f in fontManager.ttflist if f.style == "normal" and "Last Resort" not in f.name]
    for font in sorted(fonts, key=lambda f: (f.name != DEFAULT_FONT, f.name, f.fname)):
        with suppress(OSError, RuntimeError):  # a font that was removed, or that cannot be scaled
            if get_font(font.fname).get_char_index(ord(character)):
                return font.name
    return None
