"""What the correlator's settings imply for one array: its frequencies, tapers and longest delays.

Throughout ``correlating``, times are in samples and ω is in radians per sample. A window is a short
run of samples in which one set of delays is measured. A bin is one frequency of its FFT.

Sampling folds every frequency into one zone. A delay still turns a wave's phase in proportion to
its true frequency, so the correlator must work with those. Frequencies here are in cycles per
sample, and bin k of an FFT of n samples means the true frequency k / n, however large k is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, floor
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from noncoplanar.errors import InputError
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.types import Floats

Voltages = NDArray[Any]  # float32, or complex64 for complex samples
Float32s = NDArray[np.float32]
Spectra = NDArray[np.complex64]

MAX_FREQUENCY = 64  # cycles per sample; above it, single precision cannot resolve a band
MAX_ANTENNAS = 64
MIN_WINDOW, MAX_WINDOW = 16, 2**16  # samples
MIN_BINS = 6  # frequency bins of a window that lie in the band
MAX_DELAY_SAMPLES = 2**16
TAPERED_FRACTION = 1 / 16  # of a window, at each end
TAPER_STEPS = 16  # positions of the taper within one sample
CURVATURE_MARGIN = 1.05  # times a plane wave's longest delay, for near sources and slower waves
# The expected log-likelihood ratio by which a correlation peak must beat the next highest. Noise
# overturns a ratio of 20 once in 1,300 windows, and one of 10 once in 80. The lower one is enough
# with four or more antennas, because the fit of the direction then shows a wrong peak.
MIN_PEAK_MARGIN, MIN_REDUNDANT_PEAK_MARGIN = 20.0, 10.0
TINY = 1e-30  # guards a division by zero, even in single precision
TINY_AMPLITUDE = 1e-15  # the same for a quantity that will be squared


@dataclass(frozen=True)
class CorrelatorParameters:
    """The array, band and windows with which a recording is correlated. Bad settings are refused.

    Window k has ``window`` samples and starts at sample k × ``hop``. That start refers to the
    wave's mean arrival time over the antennas; each antenna's own window is shifted from it.
    """

    instrument: Instrument
    sample_rate_hz: float
    band_hz: Sequence[float]
    window: int
    hop: int
    whole_sphere: bool = False
    centre_hz: float | None = None  # the true frequency of 0 Hz in complex samples

    def __post_init__(self) -> None:
        if np.shape(self.band_hz) != (2,):
            raise InputError("band_hz needs a lower and a higher edge")
        (low, high), rate = self.band_hz, self.sample_rate_hz
        if len(self.instrument.array) > MAX_ANTENNAS:
            raise InputError(f"the correlator takes at most {MAX_ANTENNAS} antennas")
        if not 0 < rate < np.inf:
            raise InputError(f"sample_rate_hz must be positive, not {rate:g}")
        if not 0 <= low < high:
            raise InputError(f"band_hz needs a lower and a higher edge, not {low:g} and {high:g}")
        integers = all(isinstance(count, int | np.integer) for count in (self.window, self.hop))
        if not (integers and MIN_WINDOW <= self.window <= MAX_WINDOW and self.hop >= 1):
            raise InputError("window must be 16 to 65,536 samples, and hop one sample or more")
        if (bins := len(self.omega)) < MIN_BINS:
            raise InputError(
                f"a window of {self.window} samples resolves {bins} frequencies in this band, and "
                f"needs {MIN_BINS}; lengthen it, or widen the band, which is in Hz"
            )
        if (longest := np.abs(self.offsets).max() + np.ptp(self.cables)) > MAX_DELAY_SAMPLES:
            raise InputError(
                f"delays reach {longest:,.0f} samples, and at most {MAX_DELAY_SAMPLES:,} "
                "can be searched; check the sample rate, the speed and the array's units"
            )

    @property
    def samples_per_ns(self) -> float:
        """Samples in a nanosecond."""
        return self.sample_rate_hz * 1e-9

    @property
    def offsets(self) -> Floats:
        """The antennas' positions about their centroid, in samples of travel; (antennas, 3)."""
        return self.instrument.offsets_ns * self.samples_per_ns

    @property
    def cables(self) -> Floats:
        """Each antenna's cable delay, in samples."""
        return self.instrument.array.cable_delay_ns * self.samples_per_ns

    @property
    def longest_delay(self) -> int:
        """A bound on any baseline's delay, cables included, in samples."""
        return int(2 * np.linalg.norm(self.offsets, axis=1).max() + np.ptp(self.cables)) + 1

    @cached_property
    def zone(self) -> "NyquistZone":
        """The range of true frequencies that the samples stand for."""
        low, high = self.band_hz
        return NyquistZone.around((low, high), self.sample_rate_hz, self.centre_hz)

    def bins(self, size: int) -> slice:
        """Return the band's bins in an FFT of ``size`` samples, numbered by true frequency."""
        low, high = (np.round(edge * size / self.sample_rate_hz, 9) for edge in self.band_hz)
        inner = self.zone.inner_bins(size)
        return slice(max(int(np.ceil(low)), inner.start), min(int(high) + 1, inner.stop))

    @cached_property
    def omega(self) -> Float32s:
        """The angular frequency of each of a window's bins in the band, in radians per sample."""
        bins = self.bins(self.window)
        return (2 * np.pi / self.window * np.arange(bins.start, bins.stop)).astype(np.float32)

    @cached_property
    def tapers(self) -> Float32s:
        """Tukey tapers shifted by −0.5 to 0.5 samples in even steps; (TAPER_STEPS + 1, window)."""
        middle = np.arange(self.window) + 0.5 - np.linspace(-0.5, 0.5, TAPER_STEPS + 1)[:, None]
        ramp = np.minimum(middle, self.window - middle) / max(TAPERED_FRACTION * self.window, 4)
        return (np.sin(np.minimum(ramp, 1) * np.pi / 2) ** 2).astype(np.float32)

    @property
    def taper(self) -> Float32s:
        """The unshifted Tukey taper: 1 in the middle of a window, and falling to 0 at its ends."""
        return self.tapers[TAPER_STEPS // 2]

    @cached_property
    def taper_efficiency(self) -> float:
        """The taper's mean square, which is the fraction of a window's bins that are independent.

        As a correction to a delay's σ it is exact for a pulse, and 1.5% low for a steady signal.
        """
        return float(np.mean(self.taper**2))

    def window_count(self, samples: int) -> int:
        """Return the number of whole windows in a recording of this many samples."""
        return max((samples - self.window) // self.hop + 1, 0)


@dataclass(frozen=True)
class NyquistZone:
    """The true frequencies, from ``low`` to ``high``, that the samples stand for.

    Complex samples span one cycle per sample, and must already be shifted up to their true
    frequencies. Real ones span half of that.
    """

    low: float
    high: float
    is_complex: bool

    @classmethod
    def around(cls, band_hz: tuple[float, float], rate_hz: float, centre_hz: float | None) -> Self:
        """Return the zone that holds the band, and refuse a band that no zone holds."""
        low, high = (round(edge / rate_hz, 12) for edge in band_hz)
        if high > MAX_FREQUENCY:
            raise InputError(
                f"band_hz ends at over {MAX_FREQUENCY} times the sample rate of {rate_hz:g} Hz; "
                "both are in Hz"
            )
        if centre_hz is None:
            edge = floor(2 * low) / 2
            if high > edge + 0.5:
                raise InputError(
                    f"band_hz runs past the Nyquist frequency of {(edge + 0.5) * rate_hz:g} Hz, "
                    "where it folds onto itself; it must lie between two neighbouring multiples of "
                    "half the sample rate"
                )
            return cls(edge, edge + 0.5, False)
        centre = centre_hz / rate_hz
        zone = cls(round(centre - 0.5, 12), round(centre + 0.5, 12), True)
        if not zone.low <= low < high <= zone.high:
            raise InputError(
                "band_hz takes the true frequencies, which must lie within half the sample rate "
                f"of centre_hz: from {zone.low * rate_hz:g} to {zone.high * rate_hz:g} Hz"
            )
        return zone

    @property
    def _is_mirrored(self) -> bool:
        """Whether sampling reverses the order of the frequencies, as in every second real zone."""
        return not self.is_complex and self.low % 1 != 0

    def inner_bins(self, size: int) -> range:
        """Return the bins inside the zone. Those at zero and at its edges have no usable phase."""
        return range(max(floor(self.low * size), 0) + 1, ceil(self.high * size))

    def frequencies(self, size: int) -> Floats:
        """Return the true frequency of each value that ``transform`` gives."""
        if self.is_complex:
            first = ceil(self.low * size)
            return (first + (np.arange(size) - first) % size) / size
        sampled = fft.rfftfreq(size)
        return self.high - sampled if self._is_mirrored else self.low + sampled

    def transform(self, samples: Voltages, size: int | None = None) -> Voltages:
        """Return the FFT along the last axis. Of real samples, it keeps only the positive half."""
        return fft.fft(samples, size) if self.is_complex else fft.rfft(samples, size)

    def inverse(self, spectrum: Voltages, size: int) -> Voltages:
        """Return the ``size`` samples, real or complex, that have this FFT. It is overwritten."""
        return (fft.ifft if self.is_complex else fft.irfft)(spectrum, size, overwrite_x=True)

    def spectrum(self, samples: Voltages, size: int, bins: slice) -> NDArray[np.complex64]:
        """Return these bins of the samples' spectrum, as if sampling had not folded it.

        Complex samples are scaled like real ones of the same power, which have half of it in
        their negative frequencies.
        """
        index, values = np.arange(bins.start, bins.stop) % size, self.transform(samples, size)
        if self.is_complex:
            return np.take(values, index, axis=-1) * np.float32(0.5**0.5)
        if self._is_mirrored:
            return np.take(values, size - index, axis=-1).conj()
        return values[..., index[0] : index[-1] + 1].copy()
