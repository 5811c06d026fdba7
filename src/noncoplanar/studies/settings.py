"""The workflow's settings: their types, limits and defaults. config.yaml describes each."""

from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from math import hypot
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from noncoplanar.errors import InputError, suggestion
from noncoplanar.model.instrument import (
    MAX_TILT_DEG,
    MIN_CROSSING_DEG,
    PAPER_SIGMA_NS,
    SPEED_OF_LIGHT_M_S,
)

GALLERY = (
    "stand-in-y",
    "flat-y",
    "right-triangle",
    "equilateral-triangle",
    "square",
    "hillside",
    "nmt-2012",
)
GALLERY_FILES = tuple(f"workflow/layouts/{name}.csv" for name in GALLERY)
MAX_BATCHES = 2000
MAX_LAYOUTS = 200  # both keep a job's list of files within one command-line argument
SECTOR = ("min_elevation_deg", "max_elevation_deg", "azimuth_limits_deg", "source_range_m")
PLACE_LIMITS = (90, 360, 20_000)  # of a latitude, a longitude and a height in metres


def _number(value: object) -> object:
    """Read a finite number from text such as ``1e6``, as an int if it is a whole number."""
    try:
        number = Decimal(str(value).strip().replace("−", "-"))
    except InvalidOperation:
        raise ValueError("should be a number, with a decimal point") from None
    if not number.is_finite() or number.adjusted() > 40:
        raise ValueError("should be a finite number below 1e40")
    return int(number) if number == number.to_integral_value() else float(number)


def _listed(value: object) -> object:
    """Put a single value in a list."""
    return value if isinstance(value, list | tuple) else [value]


def _limits(value: object) -> object:
    """Read two positive distances in rising order."""
    if isinstance(value, list | tuple) and len(value) == 2:
        near, far = (float(str(_number(item))) for item in value)
        if 0 < near < far:
            return near, far
    raise ValueError("should be two distances, the nearer first, as in [2000, 20000]")


def _range(value: object) -> object:
    """Read one positive distance, or two in rising order."""
    if isinstance(value, list | tuple):
        return _limits(value)
    if (distance := float(str(_number(value)))) > 0:
        return distance
    raise ValueError("should be greater than 0")


def _bearings(value: object) -> object:
    """Read the two azimuths between which a sector runs clockwise."""
    if isinstance(value, list | tuple) and len(value) == 2:
        start, end = (float(str(_number(item))) for item in value)
        if max(abs(start), abs(end), end - start) <= 360:
            return start, end
    raise ValueError("should be two azimuths up to 360, clockwise, as in [200, 250] or [330, 30]")


def _place(value: object) -> object:
    """Read a latitude, a longitude and a height, or an empty list."""
    if isinstance(value, list | tuple) and len(value) in (0, 3):
        place = tuple(float(str(_number(item))) for item in value)
        if all(abs(number) <= most for number, most in zip(place, PLACE_LIMITS, strict=False)):
            return place
    raise ValueError("should be latitude, longitude and height, as in [33.98, -107.19, 3200]")


def _offset(value: object) -> object:
    """Read how far a second station is east of the first, north of it, and higher."""
    if isinstance(value, list | tuple) and len(value) == 3:
        east, north, higher = (float(str(_number(item))) for item in value)
        if 100 <= hypot(east, north) <= 500_000 and abs(higher) < 10_000:
            return east, north, higher
    raise ValueError("should be east, north and up, 100 m to 500 km away, as in [11500, 0, 0]")


def _column_width(value: object) -> object:
    """Read the width in millimetres of a figure in a journal, or zero."""
    if (width := float(str(_number(value)))) == 0 or 80 <= width <= 250:
        return width
    raise ValueError("should be from 80 to 250, as 89 for one column and 183 for two, or else 0")


Real = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_number)]
Sigmas = Annotated[tuple[Annotated[Real, Field(ge=0)], ...], BeforeValidator(_listed)]
Limits = Annotated[tuple[float, float], BeforeValidator(_limits)]
Offset = Annotated[tuple[float, float, float], BeforeValidator(_offset)]
FileName = Annotated[str, Field(min_length=1)]


class Settings(BaseModel):
    """The settings of all studies. None is nested, as Snakemake's ``--config`` would spoil it."""

    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    sigma_baseline_ns: Sigmas = (PAPER_SIGMA_NS,)
    sigma_antenna_ns: Sigmas = (0.0,)
    speed_m_s: Real = Field(SPEED_OF_LIGHT_M_S, gt=0)
    min_crossing_deg: Real = Field(MIN_CROSSING_DEG, gt=0, le=90)
    max_tilt_deg: Real = Field(MAX_TILT_DEG, ge=0, lt=90)
    confidence: Real = Field(0.9, gt=0, lt=1)
    seed: Whole = Field(1, ge=0)

    baseline: str = ""
    save_baseline: str = ""

    array: FileName = GALLERY_FILES[0]
    alpha: Real = 0.4
    beta: Real = 0.7
    trials: Whole = Field(10_000, ge=100, le=10**11)
    trials_per_job: Whole = Field(1_000_000, ge=100)
    grid_points: Whole = Field(400, ge=10, le=2000)
    bare_figure_width_mm: Annotated[float, BeforeValidator(_column_width)] = 0.0

    layouts: Annotated[tuple[FileName, ...], BeforeValidator(_listed)] = Field(
        GALLERY_FILES, min_length=1, max_length=MAX_LAYOUTS
    )
    min_elevation_deg: Real = Field(10.0, ge=0, le=85)
    max_elevation_deg: Real = Field(90.0, gt=0, le=90)
    azimuth_limits_deg: Annotated[tuple[float, float], BeforeValidator(_bearings)] = (0.0, 360.0)
    source_range_m: Annotated[float | tuple[float, float], BeforeValidator(_range)] = 5000.0
    source_table: str = ""
    site_origin: Annotated[tuple[float, ...], BeforeValidator(_place)] = ()
    above_array_plane: bool = False
    range_limits_m: Limits = (2000.0, 20_000.0)
    sigma_position_m: Real = Field(0.0, ge=0, le=10**6)
    sigma_cable_ns: Real = Field(0.0, ge=0, le=10**9)
    decision_sources: Whole = Field(20_000, ge=1000, le=10**6)
    sweep: str = ""
    sky_maps: bool = True
    trust_trials: Whole = Field(4000, ge=100, le=10**8)

    generality_arrays: Whole = Field(200, ge=8, le=10_000)

    waveform_windows: Whole = Field(10_000, ge=500, le=200_000)

    calibration_instruments: Whole = Field(240, ge=48, le=40_000)

    second_station_m: Offset = (11_500.0, 0.0, 0.0)
    sigma_direction_deg: Real = Field(0.1, ge=1e-4, le=5)
    sigma_time_s: Real = Field(1e-7, ge=1e-9, le=1)
    station_sources: Whole = Field(20_000, ge=2000, le=10**6)

    def check_storms(self) -> None:
        """Refuse a sector or a range beside a table of sources, which would silently replace it."""
        stated = [key for key in SECTOR if getattr(self, key) != Settings.model_fields[key].default]
        if self.source_table and stated:
            raise InputError(f"source_table says where the storms are, so give no {stated[0]}")

    def plain(self) -> dict[str, Any]:
        """Return the settings that decide results as a user would write them: one σ as a number."""
        values = self.model_dump(mode="json", exclude={"baseline", "save_baseline"})
        sigmas = ("sigma_baseline_ns", "sigma_antenna_ns")
        return values | {key: values[key][0] for key in sigmas if len(values[key]) == 1}


def validate(values: Mapping[str, Any], places: Mapping[str, str]) -> Settings:
    """Return checked settings, or raise an InputError that names the key's entry in ``places``."""
    try:
        settings = Settings.model_validate({str(key): value for key, value in values.items()})
    except ValidationError as error:
        problem = error.errors()[0]
        key = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            cause = f"unknown setting {key!r}{suggestion(key.lower(), Settings.model_fields)}"
        else:
            rule = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
            cause = f"{key} {rule[0].lower()}{rule[1:]}, not {str(problem['input'])[:60]!r}"
        raise InputError(f"{places.get(key, 'config')}: {cause}") from None
    if settings.trials > MAX_BATCHES * settings.trials_per_job:
        raise InputError(f"config: trials makes over {MAX_BATCHES:,} jobs; raise trials_per_job")
    return settings
