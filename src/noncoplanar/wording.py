"""Formatting of numbers and names, shared by figures and printed results."""

import re
from math import isinf


def three_digits(value: float) -> str:
    """Format a number to three significant digits, keeping trailing zeros: "0.140" or "167"."""
    return f"{value:#.3g}".removesuffix(".")


def significant_digits(value: float, count: int = 2) -> str:
    """Round a number to ``count`` significant digits, and format it plainly: "0.4" or "5000"."""
    return f"{float(f'{value:.{count}g}'):.10g}"


def degrees_label(angle: float) -> str:
    """Format an angular error as "0.140°", or as "no solution" if it is infinite."""
    return "no solution" if isinf(angle) else f"{three_digits(angle)}°"


def estimator_label(name: str) -> str:
    """Write a pair's name as the paper does, "(L0, L5)", since "L0-L5" reads as a range."""
    return re.sub(r"^(L\d+)-(L\d+)$", r"(\1, \2)", name)
