"""A calibration, and its file: readable JSON with a version, the array, and the full covariance."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.files import as_text, open_bytes
from noncoplanar.io.output import write_text
from noncoplanar.model.array import AntennaArray, name_key
from noncoplanar.model.survey_errors import Jitter, SurveyErrors
from noncoplanar.model.types import Floats

FORMAT, FORMAT_VERSION = "noncoplanar calibration", 1
PARAMETERS = ("east_m", "north_m", "up_m", "cable_delay_ns")
MAX_ANTENNAS, MAX_BYTES = 64, 10**7
SAME_VALUE = 1e-3  # in metres or nanoseconds; an array saved again to a millimetre is the same
SAME_SPEED = 1e-6  # relative; over a kilometre, that is 3 ps
MAX_VALUE = 1e12  # no calibration has a larger number, and the squares of these cannot overflow
ROUNDING = 1e-9  # of a covariance's largest entry: far more than arithmetic leaves


@dataclass(frozen=True, eq=False)
class Calibration:
    """Corrections to an array's survey, with their uncertainty. ``calibrate`` makes one.

    Attributes:
        array: the array as it was surveyed.
        speed_m_s: the speed of the wave that was assumed.
        corrections: what to add to each antenna's east, north and up in metres, and to its cable
            delay in ns; shape (antennas, 4).
        covariance: of ``corrections.ravel()``, in the same units.
        jitter_antenna_ns: the σ that each antenna's timing had beyond the stated noise.
        jitter_baseline_ns: the same for the noise of each delay on its own.
        site_ns: the σ of an error in each arrival time that changed from source to source.
        findings: what ``calibrate`` found, each as a dict with its ``kind``, ``effect``,
            ``message``, ``place``, ``size`` and ``remedy``. They are not saved in the file.
    """

    array: AntennaArray
    speed_m_s: float
    corrections: Floats
    covariance: Floats
    jitter_antenna_ns: Floats
    jitter_baseline_ns: float
    site_ns: float
    findings: list[dict[str, Any]] = field(default_factory=list)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration's file, completely or not at all."""
        write_text(Path(path), calibration_text(self))


def calibration_text(calibration: Calibration) -> str:
    """Return the content of a calibration's file, with a line for each antenna and matrix row."""
    array = calibration.array
    surveyed = np.column_stack([array.positions_m, array.cable_delay_ns]).tolist()
    corrections, jitters = calibration.corrections.tolist(), calibration.jitter_antenna_ns.tolist()
    antennas = [
        {
            "name": name,
            "surveyed": surveyed[i],
            "correction": corrections[i],
            "jitter_ns": jitters[i],
        }
        for i, name in enumerate(array.names)
    ]
    content: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "parameters": PARAMETERS,
        "speed_m_s": float(calibration.speed_m_s),
        "jitter_baseline_ns": calibration.jitter_baseline_ns,
        "site_ns": calibration.site_ns,
        "antennas": antennas,
        "covariance": calibration.covariance.tolist(),
    }

    def text(value: object) -> str:
        if not isinstance(value, list):
            return json.dumps(value)
        rows = ",\n    ".join(json.dumps(row, ensure_ascii=False) for row in value)
        return f"[\n    {rows}\n  ]"

    entries = ",\n".join(f'  "{key}": {text(value)}' for key, value in content.items())
    return f"{{\n{entries}\n}}\n"


def apply_calibration(
    array: AntennaArray, given: Calibration | str | os.PathLike[str], speed_m_s: float
) -> tuple[AntennaArray, SurveyErrors]:
    """Return the array as a calibration or its file corrects it, and the errors that are left."""
    calibration, count = _matched(array, given, speed_m_s), len(array)
    to_ns = np.array([1e9 / speed_m_s] * 3 + [1])  # lengths become nanoseconds of travel
    covariance = calibration.covariance.reshape(count, 4, count, 4) * to_ns[:, None, None] * to_ns
    jitter = Jitter(calibration.jitter_antenna_ns, calibration.jitter_baseline_ns)
    errors = SurveyErrors(covariance, calibration.site_ns, jitter=jitter)
    return corrected_array(calibration), errors


def corrected_array(calibration: Calibration) -> AntennaArray:
    """Return the array with the calibration's corrections added."""
    array, corrections = calibration.array, calibration.corrections
    cables = array.cable_delay_ns + corrections[:, 3]
    return AntennaArray(
        array.positions_m + corrections[:, :3], array.names, cables, origin=array.origin
    )


def _matched(
    array: AntennaArray, given: Calibration | str | os.PathLike[str], speed_m_s: float
) -> Calibration:
    """Return a calibration, or that in a file, with its antennas in the order of ``array``.

    One that was made for another array, or for another speed, is refused.
    """
    calibration = given if isinstance(given, Calibration) else _read(Path(given))
    own = calibration.array
    with error_context("calibration" if isinstance(given, Calibration) else given):
        places = {name_key(name): index for index, name in enumerate(own.names)}
        if odd := set(places) ^ set(map(name_key, array.names)):
            name = next(name for name in (*array.names, *own.names) if name_key(name) in odd)
            raise InputError(f"is for another array: only one of them has an antenna {name!r}")
        order = np.array([places[name_key(name)] for name in array.names])
        theirs, ours = (np.column_stack([a.positions_m, a.cable_delay_ns]) for a in (own, array))
        if len(changed := np.argwhere(np.abs(theirs[order] - ours) > SAME_VALUE)):
            i, k = changed[0]
            raise InputError(
                f"is for another array: {PARAMETERS[k]} of {array.names[i]} was "
                f"{theirs[order[i], k]:.10g}, and is now {ours[i, k]:.10g}"
            )
        if not abs(speed_m_s / calibration.speed_m_s - 1) <= SAME_SPEED:
            raise InputError(f"was made with speed_m_s {calibration.speed_m_s:.10g}; give the same")
    rows = (4 * order[:, None] + np.arange(4)).ravel()
    return Calibration(
        array,
        speed_m_s,
        calibration.corrections[order],
        calibration.covariance[np.ix_(rows, rows)],
        calibration.jitter_antenna_ns[order],
        calibration.jitter_baseline_ns,
        calibration.site_ns,
    )


def _read(path: Path) -> Calibration:
    """Read a calibration's file, and refuse one that is damaged or of a later version."""
    with open_bytes(path, MAX_BYTES) as raw, as_text(raw, path, MAX_BYTES) as stream:
        try:
            content = json.load(stream)
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: is not a calibration: {error.msg}") from None
        except (RecursionError, ValueError):
            content = None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise InputError("is not a calibration; noncoplanar calibrate makes one")
        if (version := content.get("format_version")) != FORMAT_VERSION:
            raise InputError(
                f"has format_version {version!r:.20}; this release reads {FORMAT_VERSION}"
            )
        antennas = content.get("antennas")
        if not isinstance(antennas, list) or not all(isinstance(row, dict) for row in antennas):
            raise InputError("is damaged: it has no list of antennas")
        count = len(antennas)
        content |= {
            key: [row.get(key) for row in antennas]
            for key in ("name", "surveyed", "correction", "jitter_ns")
        }

        def numbers(key: str, *shape: int, least: float = -MAX_VALUE) -> Floats:
            try:
                values = np.array(content.get(key), dtype=float)
            except (OverflowError, TypeError, ValueError):
                values = np.array(np.nan)
            if values.shape != shape or not np.all((least <= values) & (values < MAX_VALUE)):
                raise InputError(f"is damaged: {key} is missing, or has a wrong size or value")
            return values

        surveyed = numbers("surveyed", count, 4)
        covariance = numbers("covariance", 4 * count, 4 * count)
        array = AntennaArray(surveyed[:, :3], content["name"], surveyed[:, 3])
        slack = ROUNDING * np.abs(covariance).max()
        asymmetry = np.abs(covariance - covariance.T).max()
        if asymmetry > slack or np.linalg.eigvalsh(covariance).min() < -slack:
            raise InputError("is damaged: its covariance is not symmetric and positive")
        return Calibration(
            array,
            float(numbers("speed_m_s", least=1e-9)),
            numbers("correction", count, 4),
            covariance,
            numbers("jitter_ns", count, least=0),
            float(numbers("jitter_baseline_ns", least=0)),
            float(numbers("site_ns", least=0)),
        )
