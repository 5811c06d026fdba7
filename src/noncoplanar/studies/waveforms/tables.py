"""The rows of the waveform study's tables."""

from dataclasses import dataclass

GROSS_ERROR = 3  # a direction is grossly wrong outside its ellipse enlarged this many times
IDEAL_WINDOWS = 10_000  # the windows of ideal spectra from which theory predicts the share found


@dataclass(frozen=True)
class SnrResult:
    """A row of ``levels.csv``: the results for a steady source at one SNR.

    A coverage is the fraction of windows whose error ellipse contains the true direction.
    """

    ratio_db: float  # the SNR in the band
    windows: int
    found_share: float  # of the windows, those that gave a row
    sigma_ns: float  # the r.m.s. error of a delay, in windows with no wrong peak
    theory_sigma_ns: float
    antenna_share: float  # of a delay's variance, the part that obeys closure
    theory_antenna_share: float
    paper_coverage: float  # of the paper's average, with delays taken as independent
    independent_coverage: float  # of the weighted fit, likewise
    ok_share: float  # of the rows, those that ``locate`` calls ok
    coverage: float  # of those ok rows, with each window's own noise model
    gross_share: float  # of the rows, those that are ok but grossly wrong
    weighted_area: float  # the area of the weighted fit's scatter ÷ that of the paper's average
    longest_area: float  # likewise for the average over the longest baselines
    theory_found_share: float


@dataclass(frozen=True)
class BaselinePeaks:
    """A row of ``peaks.csv``: how often one baseline takes a wrong peak, and its σ otherwise.

    ``plain`` is without steering, with each baseline on its own. ``guided`` is without steering,
    but takes the peak that the shorter half of the baselines predict. ``steered`` is the
    correlator's result.
    """

    ratio_db: float
    baseline: str
    length_m: float
    delay_ns: float
    wrong_plain: float
    wrong_guided: float
    wrong_steered: float
    sigma_plain_ns: float
    sigma_steered_ns: float


@dataclass(frozen=True)
class FalseAlarms:
    """The row of ``false_alarms.csv``: the windows of noise alone, and the rows they gave."""

    windows: int
    rows: int


@dataclass(frozen=True)
class FlashPulse:
    """A row of ``flash_truth.csv``: a pulse's time at the centroid, its position and SNR."""

    time_s: float
    azimuth_deg: float
    elevation_deg: float
    range_m: float
    ratio_db: float


@dataclass(frozen=True)
class MappedWindow:
    """A row of ``flash_map.csv``: one window's direction and ellipse, and its true error."""

    time_s: float
    azimuth_deg: float
    elevation_deg: float
    semi_major_deg: float
    semi_minor_deg: float
    tilt_deg: float
    status: str
    pulse: int
    miss: float  # the distance from the true direction, where 1 is the edge of the ellipse
    theory_coverage: float  # the probability that ``miss`` is at most 1, at the pulse's true range
