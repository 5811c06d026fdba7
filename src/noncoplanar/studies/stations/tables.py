"""What the study of two stations simulates, and the rows of its tables."""

from dataclasses import dataclass

from noncoplanar.studies.common import Settings

# The tests use these sites and errors, whatever the settings for the maps of error.
SECOND_M, THIRD_M = (11_500, 0, 0), (5000, 12_000, 200)
SIGMA_DEG, SIGMA_TIME_S = 0.1, 1e-7
SEEN = 0.7  # the share of a flash's sources that each station sees
DISTANCES_KM = (0, 5, 10, 20, 35, 50)  # the edges of rings round the stations' midpoint
GAPS_US = (100, 30, 10, 3, 1)  # the mean gaps between a flash's sources
FLASHES, FLASH_GAP_US = 6, 10  # of those that are recorded as voltages
# Further flashes of these many pulses are recorded through real stations' clocks and filters. Their
# pulses are strong if they have this signal-to-noise ratio, before it fades at each station.
FLASH_SIZES, STRONG_DB = (30, 200, 2000), 12
GROSS_ELLIPSOIDS = 5  # a source is grossly wrong outside its ellipsoid enlarged this many times
TARGET = (0.88, 0.92)  # for the coverage of 90% ellipsoids
HEIGHTS_M = (1000, 5000, 10_000)  # of the maps of error, above the first station
CASES = {
    "two": "Two stations, all round",
    "three": "Three stations, all round",
    "ring": "Two stations, to {:g} km",
    "flash": "Flash, a source every {:g} µs",
    "voltages": "Flashes, from voltages",
    "strong": "Real clocks, {:,g} pulses",
}


@dataclass(frozen=True)
class MapScore:
    """One of CASES, with its ring's outer edge, its mean gap or its size as ``value``.

    The counts are of the sources that two stations saw, and of those marked ``ok``. Among the ok
    ones are those matched ``right``, those ``inside`` their ellipsoids, and the ``gross`` errors.
    The semi-major axis and the distance from the truth are medians. In the case ``strong``,
    ``seen_twice`` counts all strong pulses that share no window with another, seen or not, and
    ``right`` counts only those.
    """

    case: str
    value: float
    seen_twice: int
    ok: int
    right: int
    inside: int
    gross: int
    semi_major_m: float
    error_m: float

    @property
    def title(self) -> str:
        """The case in words."""
        return CASES[self.case].format(self.value)

    @property
    def found(self) -> float:
        """The share of the sources seen twice that are matched right, and ok."""
        return self.right / max(self.seen_twice, 1)

    def share(self, count: int) -> float:
        """A count as a share of the ok sources."""
        return count / self.ok if self.ok else float("nan")


@dataclass(frozen=True)
class FaultScore:
    """How many sources are ``ok`` with a fault at the second station, and how many without it."""

    gap_us: float
    clock_offset_s: float
    turn_deg: float
    ok: int
    ok_without_fault: int

    @property
    def title(self) -> str:
        """The fault in words."""
        if self.clock_offset_s:
            return f"Clock off by {self.clock_offset_s:g} s"
        return f"Turn of {self.turn_deg:g}°"


@dataclass(frozen=True)
class GridEllipsoid:
    """The 90% ellipsoid of a source at a place, counted from the first station, and its status."""

    east_m: float
    north_m: float
    up_m: float
    semi_major_m: float
    semi_intermediate_m: float
    semi_minor_m: float
    status: str


def planned_sites(settings: Settings) -> str:
    """The settings of the maps of error in words: the second site, and how well both measure."""
    east, north, higher = settings.second_station_m
    return (
        f"a second station {east:,g} m east, {north:,g} m north and {higher:,g} m up, with "
        f"{settings.sigma_direction_deg:g}° on each angle and {settings.sigma_time_s * 1e9:,g} ns "
        "on the difference in time"
    )
