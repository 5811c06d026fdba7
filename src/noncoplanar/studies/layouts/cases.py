"""The cases on which the decision rests: each layout as given, and at each value of a sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from noncoplanar.errors import InputError, error_context, suggestion
from noncoplanar.io.results import load_array
from noncoplanar.io.storms import PlacedStorms, Site, read_storms
from noncoplanar.io.table import TableSource
from noncoplanar.model.array import AntennaArray, name_key
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats
from noncoplanar.performance.errors import SurveyAccuracy
from noncoplanar.performance.prediction import Prediction, make_fitter, predict, work
from noncoplanar.performance.statistics import SourcePopulation
from noncoplanar.simulation.montecarlo import Stream, random_stream
from noncoplanar.studies.common import Settings, make_instrument
from noncoplanar.studies.layouts.simulate import with_survey
from noncoplanar.studies.layouts.tables import stored_table, write_predictions

SCALE, HEIGHT = "scale", "height_m"
# The settings that are single numbers, and that change the decision.
SWEPT_SETTINGS = (
    *("sigma_baseline_ns", "sigma_antenna_ns", "sigma_position_m", "sigma_cable_ns", "speed_m_s"),
    *("min_elevation_deg", "max_elevation_deg", "source_range_m"),
    *("confidence", "seed", "decision_sources"),
)
MAX_SWEPT_VALUES = 100
MAX_SWEEP_WORK = 2e9  # in the units of ``work``, of which a core does one or two million a second


@dataclass(frozen=True)
class Case:
    """A layout with the settings and the table of sources, if any, on which it is judged."""

    array: AntennaArray
    settings: Settings
    table_m: Floats | None = None

    @property
    def storms(self) -> SourcePopulation:
        """Where the sources are."""
        return SourcePopulation.from_settings(self.settings, self.table_m)

    @property
    def instrument(self) -> Instrument:
        """The array with its noise, to which the survey's errors are added."""
        array, settings = self.array, self.settings
        accuracy = SurveyAccuracy(settings.sigma_position_m, settings.sigma_cable_ns)
        survey = accuracy.sigma_ns(array.sigma_position_m, array.sigma_cable_ns, settings.speed_m_s)
        return with_survey(make_instrument(array, settings), survey)

    def check(self) -> float:
        """Raise InputError if ``locate`` would refuse this case. Else return the work it takes."""
        instrument = self.instrument
        make_fitter(instrument, self.storms)
        return work(instrument, self.storms, self.settings.decision_sources)

    def predict(self) -> Prediction:
        """Simulate what ``locate`` will give. All cases of one seed meet the same sources."""
        settings = self.settings
        streams = partial(random_stream, settings.seed, Stream.DECISION)
        count, confidence = settings.decision_sources, settings.confidence
        return predict(self.instrument, self.storms, count, streams, confidence)


@dataclass(frozen=True)
class Sweep:
    """What a sweep varies, and its values in the order given.

    ``key`` is SCALE, HEIGHT or a setting. With HEIGHT, each value is added to that of ``antenna``.
    """

    key: str
    antenna: str
    values: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a sweep such as ``scale=0.5,1,2`` or ``height_m:A0=0,5,10``."""
        name, _, listed = text.rpartition("=")
        if not (name and listed):
            raise InputError(f"needs a name and values, as in scale=0.5,1,2, not {text[:60]!r}")
        key, _, antenna = (part.strip() for part in name.partition(":"))
        if key == HEIGHT and not antenna:
            raise InputError(f"name the antenna to raise, as in {HEIGHT}:A0=0,5,10")
        if key != HEIGHT and (antenna or key not in (SCALE, *SWEPT_SETTINGS)):
            known = [SCALE, f"{HEIGHT}:ANTENNA", *SWEPT_SETTINGS]
            raise InputError(
                f"cannot vary {name[:60]!r}{suggestion(key.lower(), known)}\n"
                f"A sweep takes one of: {', '.join(known)}"
            )
        values = tuple(map(_swept_value, listed.strip(" []").split(",")))
        if len(values) > MAX_SWEPT_VALUES:
            raise InputError(f"is too large: {len(values):,} values, of at most {MAX_SWEPT_VALUES}")
        if key == SCALE and min(values) <= 0:
            raise InputError(f"a scale must be above 0, not {min(values):g}")
        return cls(key, antenna, values)

    @property
    def name(self) -> str:
        """What is varied, as it is typed."""
        return f"{self.key}:{self.antenna}" if self.antenna else self.key

    def raises(self, array: AntennaArray) -> list[bool]:
        """Whether each antenna of a layout is the one whose height is varied."""
        return [name_key(name) == name_key(self.antenna) for name in array.names]

    def vary(self, case: Case, value: float) -> Case:
        """The case at one of the sweep's values."""
        array = case.array
        if self.key in SWEPT_SETTINGS:
            settings: Any = SimpleNamespace(**vars(case.settings) | {self.key: value})
            return Case(array, settings, case.table_m)
        positions = array.positions_m.copy()
        if self.key == SCALE:
            positions += (value - 1) * (positions - positions.mean(axis=0))
        else:
            positions[self.raises(array), 2] += value
        stated = [array.sigma_position_m.tolist(), array.sigma_cable_ns.tolist()]
        return Case(_array(positions, array.names, stated), case.settings, case.table_m)


def _swept_value(text: str) -> float:
    """Read one finite number, as an int if it is written as one, so that it may be a seed."""
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f"{text.strip()[:40]!r} is not a finite number; part the values by commas")
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _array(positions_m: Floats, names: Sequence[str], stated: list[list[float]]) -> AntennaArray:
    """An array with the ``stated`` σ of each position, and of each cable."""
    position, cable = stated
    return AntennaArray(positions_m, names, sigma_position_m=position, sigma_cable_ns=cable)


def checked_cases(
    layouts: dict[str, AntennaArray], settings: Settings, table: "TableSource | None"
) -> tuple[list[Case], PlacedStorms]:
    """Check the storms, each layout and any sweep, so that nothing is refused once work has begun.

    ``layouts`` are by the names that messages give them. Returns the case of each, and the
    sources of the ``table``, which are empty if there is none.
    """
    with error_context("config"):
        settings.check_storms()
        SourcePopulation.from_settings(settings)
    cases, placed = [Case(array, settings) for array in layouts.values()], PlacedStorms([], [], "")
    if table is not None:
        sites = [Site(name, a.positions_m.mean(axis=0), a.origin) for name, a in layouts.items()]
        placed = read_storms(table, sites, settings.site_origin, settings.range_limits_m)
        cases = list(map(Case, layouts.values(), [settings] * len(layouts), placed.tables_m))
    for name, case in zip(layouts, cases, strict=True):
        with error_context(name):
            case.check()
    if settings.sweep:
        with error_context("sweep"):
            _check_sweep(Sweep.parse(settings.sweep), dict(zip(layouts, cases, strict=True)))
    return cases, placed


def _check_sweep(sweep: Sweep, cases: dict[str, Case]) -> None:
    """Refuse a sweep that names no antenna, has an impossible value, or would take too long."""
    from noncoplanar.studies.settings import validate  # a job needs no pydantic

    if sweep.antenna and not any(any(sweep.raises(case.array)) for case in cases.values()):
        names = [name for case in cases.values() for name in case.array.names]
        hint = suggestion(sweep.antenna, names)
        raise InputError(f"no layout has an antenna named {sweep.antenna!r}{hint}")
    settings, total = next(iter(cases.values())).settings, 0.0
    for value in sweep.values:
        place = f"{sweep.name}={value:g}"
        if sweep.key in SWEPT_SETTINGS:
            changed = validate(settings.plain() | {sweep.key: value}, {sweep.key: place})
            with error_context(place):
                changed.check_storms()
                notice = SourcePopulation.from_settings(changed).range_notice
                if notice and sweep.key == "source_range_m":
                    raise InputError(f"{notice}; widen the limits")
        for name, case in cases.items():
            with error_context(f"{place}: {name}"):
                total += sweep.vary(case, value).check()
        if total > MAX_SWEEP_WORK:
            done = sweep.values.index(value)
            raise InputError(
                f"is too large to run: these layouts allow {done} of its {len(sweep.values)} "
                "values; give fewer values or layouts, or lower decision_sources"
            )


def predict_layout(
    settings: Settings,
    array: Path,
    stated_accuracy: list[list[float]],
    stored_sources: str,
    predictions: Path,
    sweep: str = "",
) -> None:
    """Write what ``locate`` will give on one layout as it stands, or at each value of a ``sweep``.

    ``stated_accuracy`` has the σ of each position and of each cable that the layout's file states.
    """
    copied = load_array(array)
    surveyed = _array(copied.positions_m, copied.names, stated_accuracy)
    case = Case(surveyed, settings, stored_table(stored_sources))
    write_predictions(predictions, predict_sweep(case, sweep))


def predict_sweep(case: Case, sweep: str) -> list[Prediction]:
    """The prediction at each value of a sweep, or for the case alone if ``sweep`` is empty."""
    if not sweep:
        return [case.predict()]
    swept = Sweep.parse(sweep)
    return [swept.vary(case, value).predict() for value in swept.values]
