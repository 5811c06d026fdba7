"""The pairs that Figures 2 to 4 show."""

from noncoplanar.estimators.pair import Pair
from noncoplanar.estimators.usable import usable_pairs
from noncoplanar.model.instrument import Instrument

PAPER_PAIRS = ("L0-L5", "L1-L2")


def featured_pairs(instrument: Instrument) -> list[Pair]:
    """The paper's two pairs. The first usable ones stand in where an array lacks them."""
    return sorted(usable_pairs(instrument), key=lambda pair: pair.name not in PAPER_PAIRS)[:2]
