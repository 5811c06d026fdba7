"""The correlator's output: a table of delays and their σ that ``locate`` reads."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from noncoplanar.correlating.delays import DelayEstimator, WindowDelays
from noncoplanar.correlating.filtering import BandFilter, Timeline
from noncoplanar.correlating.parameters import CorrelatorParameters
from noncoplanar.correlating.pulse_times import arrival_at_centre
from noncoplanar.io.output import csv_header, csv_lines, number_cells
from noncoplanar.io.times import CaptureTimes
from noncoplanar.model.types import Bools, Floats, Ints

if TYPE_CHECKING:
    import pandas as pd

# Clipping folds harmonics into the band, where they shift a pulse but leave little residual. Each
# clipped sample is taken to be wrong by this fraction of the clip level, times the clipped samples'
# share of the window's energy. The factor is fitted to simulations, and errs on the wide side.
CLIPPING_ERROR = 0.6
PULSE_COLUMNS = ["pulse_offset_ns", "sigma_pulse_offset_ns"]


@dataclass(frozen=True)
class DelayRows:
    """Rows of the table of delays, in time order, with each one's capture and window's position."""

    values: Floats  # (rows, columns); the time is first and counts from the capture's start
    captures: Ints
    starts: Ints

    def __getitem__(self, keep: Bools) -> Self:
        return type(self)(self.values[keep], self.captures[keep], self.starts[keep])

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        """Return the rows of all the blocks together."""
        return cls(
            np.concatenate([rows.values for rows in blocks]),
            np.concatenate([rows.captures for rows in blocks]),
            np.concatenate([rows.starts for rows in blocks]),
        )


class DelayTable:
    """Converts measured windows into rows, and rows into a DataFrame or the lines of a CSV file.

    The baselines of a channel that is not used keep their columns, filled with NaN.
    """

    def __init__(
        self,
        timeline: Timeline,
        band_filter: BandFilter,
        estimator: DelayEstimator,
        times: CaptureTimes,
    ) -> None:
        parameters, statistics = timeline.parameters, timeline.statistics
        self._parameters, self._estimator, self._times = parameters, estimator, times
        instrument = parameters.instrument
        used, names = estimator.search.antennas, instrument.array.names
        self._baselines = np.isin(instrument.first, used) & np.isin(instrument.second, used)
        # From a filtered channel's spectrum to its energy in the recording's own units.
        scales = (statistics.rms / band_filter.channel_gains)[used, None]
        self._to_energy = 2 * (scales**2 / band_filter.whitening_gain) / parameters.window
        limits = (np.abs(statistics.clip_levels[i] - statistics.offsets[i]) for i in used)
        self._clip_amplitudes = np.array([limit.max(initial=0) for limit in limits])

        ends = zip(instrument.first, instrument.second, strict=True)
        delays = [f"tau_{names[i]}_{names[j]}_ns" for i, j in ends]
        of_window = ["time_s", *delays, *(f"sigma_{name}" for name in delays)]
        of_window += ["sigma_baseline_ns", "sigma_antenna_ns", "coherence", "snr_db", "power_db"]
        #: The columns of ``DelayRows.values``.
        self.columns = of_window + PULSE_COLUMNS
        self._header = [*of_window, *times.columns, *PULSE_COLUMNS]

    def rows(self, windows: Ints, measured: WindowDelays, clipped: Ints | None) -> Floats:
        """Return one row for each measured window, shape (windows, columns), with delays in ns.

        The variance of the delay between antennas i and j is v_i + v_j + f v_i v_j. Here v is an
        antenna's signal × noise variance, and the last term is the baseline's own noise × noise
        variance. ``windows`` are the windows' numbers in the recording. ``clipped`` counts the
        clipped samples in each antenna's window, which add to its v.
        """
        parameters, search, quality = self._parameters, self._estimator.search, measured.quality
        energies = np.einsum("wak,ak->wa", np.abs(measured.spectra) ** 2, self._to_energy) + 1e-300
        variance = np.where(quality.reliable, quality.antenna_variance, np.nan)
        first, second, factor = search.first, search.second, self._estimator.quality.baseline_factor
        of_baselines = factor * variance[:, first] * variance[:, second]
        if clipped is not None:
            limits = np.maximum(self._clip_amplitudes, 1e-100)
            relative_energy = np.maximum(energies / limits**2, clipped + 1e-9)
            error = CLIPPING_ERROR * clipped / relative_energy
            variance += clipped * (error / (parameters.omega.mean() * relative_energy)) ** 2
        of_antennas = variance[:, first] + variance[:, second]

        delays, sigmas = np.full((2, len(windows), len(self._baselines)), np.nan)
        delays[:, self._baselines] = np.where(np.isnan(of_baselines), np.nan, measured.delays)
        sigmas[:, self._baselines] = np.sqrt(of_baselines + of_antennas)
        # The most precise baseline's two σ tell ``locate`` how each total σ divides.
        best = np.arange(len(windows)), np.nan_to_num(of_antennas, nan=np.inf).argmin(axis=1)
        parts = np.sqrt([of_baselines[best], of_antennas[best] / 2]).T
        power = energies.mean(axis=1) / float((parameters.taper**2).sum())
        in_air = measured.times - parameters.cables[search.antennas]
        offsets = parameters.offsets[search.antennas]
        at_centre, centre_variance = arrival_at_centre(offsets, in_air, quality.reliable)
        return np.column_stack(
            [
                (windows * parameters.hop + parameters.window / 2) / parameters.sample_rate_hz,
                np.hstack([delays, sigmas, parts]) / parameters.samples_per_ns,
                quality.coherence,
                10 * np.log10(np.maximum([quality.snr, power], 1e-300)).T,
                (measured.pulse_times + at_centre) / parameters.samples_per_ns,
                np.sqrt(measured.pulse_variances + centre_variance) / parameters.samples_per_ns,
            ]
        )

    def as_frame(self, rows: DelayRows) -> "pd.DataFrame":
        """Return the rows as Python callers get them."""
        import pandas as pd  # which the file command does without

        values, added = self._timed(rows)
        table = pd.DataFrame(values, columns=self.columns).assign(**added)[self._header]
        if "time_utc" in table:
            table["time_utc"] = table["time_utc"].dt.tz_localize("UTC")
        return table

    def csv_header(self) -> bytes:
        """Return the first line of the CSV file."""
        return csv_header(self._header)

    def as_csv(self, rows: DelayRows) -> bytes:
        """Return the rows' lines, with delays to a thousandth of the smallest possible σ."""
        values, added = self._timed(rows)
        time, of_window, of_pulse = np.hsplit(values, [1, -len(PULSE_COLUMNS)])
        formats = ["%.11g"] * len(self._baselines)
        formats += ["%.5g"] * (of_window.shape[1] - len(formats))
        cells = [number_cells(time, ["%.14g"]), number_cells(of_window, formats)]
        if "time_utc" in added:
            added["time_utc"] = np.datetime_as_string(added["time_utc"], timezone="UTC")
        cells += [column.astype(str).tolist() for column in added.values()]
        return csv_lines([*cells, number_cells(of_pulse, ["%.9g", "%.5g"])])

    def _timed(self, rows: DelayRows) -> tuple[Floats, dict[str, NDArray[Any]]]:
        """Return the values with their captures' starts added, and any event numbers and UTC."""
        times, values = self._times, rows.values.copy()
        starts_ns = times.starts_ns[rows.captures]
        utc_ns = (times.zero_utc_ns or 0) + starts_ns + np.rint(values[:, 0] * 1e9).astype(np.int64)
        values[:, 0] += starts_ns / 1e9
        events = rows.captures if times.events is None else times.events[rows.captures]
        known = {"event": events, "time_utc": utc_ns.view("datetime64[ns]")}
        return values, {name: known[name] for name in times.columns}


def one_per_pulse(
    blocks: Iterable[DelayRows], parameters: CorrelatorParameters, power_column: int
) -> Iterator[DelayRows]:
    """Yield only the most powerful window of each pulse, from blocks of rows in time order.

    Windows are of one pulse if they overlap or adjoin, and their delays lie on the same correlation
    peak. Of different pulses whose windows still overlap, the weaker is left out too, so that no
    two rows share a sample. Power decides because, unlike σ, it hardly depends on the noise that
    makes a delay's error.
    """
    window, pending, decided = parameters.window, None, -np.inf
    same_peak_ns = 1e9 / np.ptp(parameters.band_hz)
    delays = slice(1, 1 + len(parameters.instrument.first))

    def strongest_windows(rows: DelayRows) -> DelayRows:
        """Keep each pulse's strongest window, and drop the weaker ones that overlap it."""
        power = rows.values[:, power_column]
        rows = rows[_strongest(rows.starts, power, window, rows.values[:, delays] / same_peak_ns)]
        power = rows.values[:, power_column]
        return rows[_strongest(rows.starts, power, window - 1, np.zeros((len(power), 1)))]

    for block in blocks:
        pending = block if pending is None else DelayRows.joined([pending, block])
        if len(block.starts):
            # Only rows within two windows of a row can affect it.
            kept, until = strongest_windows(pending), block.starts[-1] - 2 * window
            yield kept[(decided < kept.starts) & (kept.starts <= until)]
            pending, decided = pending[pending.starts >= until - 2 * window], until
    if pending is not None:
        kept = strongest_windows(pending)
        yield kept[decided < kept.starts]


def _strongest(starts: Ints, power: Floats, reach: int, delays: Floats) -> Bools:
    """Flag the rows with no stronger one within ``reach`` whose ``delays`` all differ by < 1."""
    keep = np.ones(len(starts), bool)
    for step in range(1, len(starts)):
        near = starts[step:] - starts[:-step] <= reach
        if not near.any():
            break
        near &= ~(np.abs(delays[step:] - delays[:-step]) >= 1).any(axis=1)  # NaN is no difference
        rises = power[step:] > power[:-step]
        keep[:-step] &= ~(near & rises)
        keep[step:] &= ~(near & ~rises)
    return keep
