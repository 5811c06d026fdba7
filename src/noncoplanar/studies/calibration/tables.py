"""What the calibration study simulates, and the rows of its tables."""

from dataclasses import dataclass

# The σ of each surveyed coordinate, cable delay, arrival time, and coordinate of a known source.
POSITION_M, CABLE_NS, NOISE_NS, SOURCE_M = 0.1, 1.0, 0.283, 0.1
KNOWN_RANGE_M, PULSES = 300, 20  # of each known source
EVENTS, LOWEST_DEG = 100, 20  # the test sources of each instrument
TARGET = (0.88, 0.92)  # for the coverage of 90% ellipses
BATCH_INSTRUMENTS = 40
TERRAINS = ("flat", "sloping")
ANTENNAS = range(3, 9)
CASES = {
    "uncorrected": "Survey taken as exact",
    "carried": "Survey's σ carried",
    "site": "One site",
    "pulsers": "Six ground pulsers",
    "drone": "Drone at 12 spots",
    "perfect": "Perfect survey",
}
# Errors that all of a calibration's sources share, and of which ``calibrate`` is not told.
FAULTS = {
    "clock": "Track on a late clock",
    "datum": "Track on another datum",
    "fixes": "Track with bad fixes",
    "ground": "Drone over a ground",
}
TITLES = CASES | FAULTS


@dataclass(frozen=True)
class Placement:
    """Where known sources are: on the ground or in the air, over ``sector_deg`` of azimuth."""

    name: str
    airborne: bool
    sector_deg: float


GROUND = Placement("On the ground, all round", False, 360)
AIR = Placement("Drone, all round", True, 360)
PLACEMENTS = (
    GROUND,
    Placement("On the ground, to one side (60°)", False, 60),
    AIR,
    Placement("Drone, to one side (60°)", True, 60),
)


@dataclass(frozen=True)
class InstrumentScore:
    """One instrument in one case: how many events are ``ok``, and how many of those are ``inside``.

    The semi-major axis and the angle from the truth are medians over the ``ok`` events.
    """

    case: str
    instrument: int
    terrain: str
    antennas: int
    ok: int
    inside: int
    semi_major_deg: float
    error_deg: float


@dataclass(frozen=True)
class CaseSummary:
    """One case over a ``group`` of instruments: all, a terrain, or a number of antennas.

    Standard errors (``se``) come from the scatter between instruments. The last three values are
    medians over instruments; ``axis_ratio`` is the semi-major axis over that of a perfect survey.
    """

    case: str
    group: str
    instruments: int
    coverage: float
    coverage_se: float
    ok_share: float
    ok_share_se: float
    semi_major_deg: float
    error_deg: float
    axis_ratio: float


@dataclass(frozen=True)
class PlacementSummary:
    """The semi-major axis and the error after a calibration, over those of a perfect survey.

    Each ratio is a geometric mean over instruments.
    """

    placement: str
    sources: int
    instruments: int
    axis_ratio: float
    error_ratio: float
