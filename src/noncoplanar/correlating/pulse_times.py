"""When, within its window, a pulse reached the array's centre, and how well that is known.

The time is the centroid of the power that the aligned channels share. The delays weight the signal
by its power too, so the time and the direction belong to the same emission. Noise, a wave from
another direction and one channel's ringing are not shared, and so hardly move the centroid.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from noncoplanar.correlating.parameters import TINY, CorrelatorParameters, Float32s, Spectra
from noncoplanar.correlating.quality import WindowQuality, envelope_signals
from noncoplanar.model.types import Bools, Floats, Ints

OVERSAMPLING = 1.2  # points in 1 / bandwidth; enough for a centroid, once the band is tapered
NOISE_FLOOR = 2.0  # times the noise power; noise alone shares more at about one point in 30
# Times (width² / cells), a centroid's variance. Theory gives 1/2 for a long burst of noise. A short
# one's width is underestimated, and this gives 90% within 1.645 σ for bursts of 12 cells.
CENTROID_SCATTER = 0.75
EDGE = 1 / 8  # of a window, at each end: the taper, and as much again
# With this share of its power in the edges, a signal is taken to go on beyond the window. A steady
# one has 0.18 there, and seldom under half of that.
CONTINUOUS_EDGE_SHARE = 0.1
# A wavefront departs from a plane by about this fraction of the array's radius, if its source is
# 50 radii away.
WAVEFRONT_SAG = 0.01


class PulseTimer:
    """Times the signal in aligned windows. ``steer`` is ``BeamSteering.spectra``.

    A steered window must have ``margin`` samples on either side of it.
    """

    def __init__(
        self,
        parameters: CorrelatorParameters,
        steer: Callable[[Float32s, Ints, Floats], Spectra],
        margin: int,
    ) -> None:
        self._steer, self._margin, self._window = steer, margin, parameters.window
        self._size = fft.next_fast_len(int(OVERSAMPLING * len(parameters.omega)))
        self._points_per_cell = self._size / len(parameters.omega)
        self._grid = (np.arange(self._size) / self._size - 0.5) * self._window
        self._in_edges = np.abs(self._grid) > (0.5 - EDGE) * self._window

    def __call__(
        self,
        samples: Float32s,
        starts: Ints,
        times: Floats,
        spectra: Spectra,
        quality: WindowQuality,
    ) -> tuple[Floats, Floats]:
        """Return each signal's time from its window's centre, in samples, and that time's variance.

        ``spectra`` are the windows at ``starts``, aligned by ``times``. A pulse near the edge of
        its window may be cut, so it is timed again in a window centred on it. That time is taken
        if it is more precise, and has not moved so far that it could be another pulse's.
        """
        gains = (np.sqrt(quality.shares) * quality.reliable).astype(np.float32)
        centroids, variances, is_cut = self._centroids(spectra, gains, quality.noise)
        edge = EDGE * self._window
        cut = np.flatnonzero(is_cut & (np.abs(centroids) > edge) & gains.any(axis=1))
        if len(cut):
            last_start = samples.shape[1] - self._window - self._margin
            centred = starts[cut] + np.rint(centroids[cut]).astype(np.intp)
            centred = np.clip(centred, self._margin, last_start)
            spectra = self._steer(samples, centred, times[cut])
            again, new_variances, _ = self._centroids(spectra, gains[cut], quality.noise[cut])
            again += centred - starts[cut]
            better = (new_variances < variances[cut]) & (np.abs(again - centroids[cut]) < edge)
            centroids[cut[better]], variances[cut[better]] = again[better], new_variances[better]
        return centroids, variances

    def _centroids(
        self, spectra: Spectra, gains: Float32s, noise: Floats
    ) -> tuple[Floats, Floats, Bools]:
        """Return the shared power's centroid and its variance, and whether the window cuts it.

        The variance follows from the power's r.m.s. width, and from the number of cells of
        1 / bandwidth that it fills. It is how far the centroid would move for a station that saw
        another waveform from the same burst. Noise and a second pulse add to the width.

        A signal that goes on beyond the window has no time of its own, and another station may
        have taken any part of it. Its variance grows to that of a random instant in the window.
        """
        signals = envelope_signals(spectra, self._size)
        signals *= gains[..., None]
        beam = signals.sum(axis=1)
        own = (signals.real**2 + signals.imag**2).sum(axis=1)
        shared = beam.real**2 + beam.imag**2 - own
        floor = NOISE_FLOOR * noise[:, None] * spectra.shape[2] / self._size**2
        weights = np.maximum(shared - floor, TINY)
        weights /= weights.sum(axis=1, keepdims=True)
        centroids = (weights * self._grid).sum(axis=1)
        square_width = (weights * (self._grid - centroids[:, None]) ** 2).sum(axis=1)
        square_width += (self._window / self._size) ** 2 / 12  # that of one point
        cells = 1 / (self._points_per_cell * (weights**2).sum(axis=1))
        of_shape = CENTROID_SCATTER * square_width / cells
        beyond = np.minimum(weights[:, self._in_edges].sum(axis=1) / CONTINUOUS_EDGE_SHARE, 1)
        of_edges = (beyond * self._window) ** 2 / 12
        return centroids, of_shape + of_edges, of_edges > of_shape


def arrival_at_centre(offsets: Floats, times: Floats, used: Bools) -> tuple[Floats, Floats]:
    """Return when each wave passed the origin of ``offsets``, and the variance of that time.

    A plane wave is fitted to the ``times`` (windows, antennas) of the ``used`` antennas. With all
    of an array's antennas, whose centroid is the origin, that gives their mean. What the others
    cannot show of the wave's direction, as across the plane of three, is taken to be random.
    ``offsets`` (antennas, 3) are in the times' unit.
    """
    design = np.column_stack([np.ones(len(offsets)), offsets])
    sag_variance = WAVEFRONT_SAG**2 * (offsets**2).sum(axis=1).mean()
    # Each component of a random unit vector has a variance of 1/3. The time is all but free.
    prior = np.diag([1e-12, 3, 3, 3]) * sag_variance
    # Few sets of antennas occur, so each is solved once.
    keys = np.ascontiguousarray(used).view(f"V{used.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    designs = used[first, :, None] * design
    inverses = np.linalg.inv(designs.swapaxes(1, 2) @ designs + prior)[:, 0]
    weights = np.einsum("sp,sap->sa", inverses, designs)
    return (weights[which] * times).sum(axis=1), sag_variance * inverses[which, 0]
