"""Users' names in any script: an installed font that has their characters, or else a notice."""

from contextlib import suppress
from functools import cache

HOUSE_FONT = "DejaVu Sans"


def families(text: str) -> list[str]:
    """The house font, and those that this text needs besides."""
    needed = (_family(character) for character in text if not character.isascii())
    return list(dict.fromkeys([HOUSE_FONT, *filter(None, needed)]))


def legible(text: str) -> str:
    """With code points for characters that no font has, so that names stay apart."""
    return "".join(c if c.isascii() or _family(c) else f"‹{ord(c):04X}›" for c in text)


def font_notice(text: str) -> str:
    """Empty if the text can be drawn as it is."""
    if legible(text) == text:
        return ""
    return f"no installed font can draw {text}, so figures show it as {legible(text)}"


@cache
def _family(character: str) -> str | None:
    from matplotlib.font_manager import fontManager, get_font

    upright = [font for font in fontManager.ttflist if font.style == "normal"]
    for font in sorted(upright, key=lambda font: (font.name != HOUSE_FONT, font.name, font.fname)):
        # Matplotlib's own Last Resort font has a box for every character.
        with suppress(OSError, RuntimeError):  # a font that was removed, or that cannot be scaled
            if "Last Resort" not in font.name and get_font(font.fname).get_char_index(
                ord(character)
            ):
                return font.name
    return None
