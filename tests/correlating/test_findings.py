"""What ``correlate`` finds reaches Python as data, which a program can act on."""

import json

import numpy as np
import pytest

from benchmarks.situations import ARRAYS
from benchmarks.voltages import FAULTS, Receiver
from noncoplanar import AntennaArray, correlate

ARRAY, RECEIVER = AntennaArray(ARRAYS["stand-in"]), Receiver(slot=5)
SIGNAL, NOISE, _ = RECEIVER.observe(ARRAYS["stand-in"], 12, True, 40)


def findings(samples, **options):
    """The number of rows, and the findings by kind."""
    rows = correlate(ARRAY, samples, **RECEIVER.settings | options)
    found = rows.attrs["findings"]
    assert json.loads(json.dumps(found)) == found
    return len(rows), {each["kind"]: each for each in found}


def test_a_good_recording_only_informs_and_every_window_is_counted():
    rows, found = findings(SIGNAL + NOISE)
    assert {kind: each["effect"] for kind, each in found.items()} == {
        "wiring": "informs",
        "windows": "informs",
    }
    counts = found["windows"]["size"]
    assert (counts.pop("windows"), counts["signal"]) == (200, rows)
    assert sum(counts.values()) == 200


@pytest.mark.parametrize(
    ("samples", "options", "kind"),
    [
        (FAULTS["A reversed channel"](SIGNAL, NOISE), {}, "reversed_channel"),
        (SIGNAL + NOISE, {"hop": 32}, "overlapping_windows"),
    ],
)
def test_a_findings_remedy_removes_it(samples, options, kind):
    remedy = findings(samples, **options)[1][kind]["remedy"]
    assert kind not in findings(samples, **options, **remedy)[1]


def test_each_fault_of_a_receiver_has_its_place_and_size():
    samples = FAULTS["A dead channel"](SIGNAL, NOISE) + 100
    samples[0] = np.minimum(samples[0], 115)
    samples[3, 1000:1256] = 0
    found = findings(samples)[1]
    assert found["dead_channel"]["place"] == {"antennas": ["A2"]}
    assert found["clipping"]["place"] == {"antennas": ["A0"]}
    assert found["clipping"]["size"]["samples"] == np.sum(samples[0] == 115)
    assert found["gaps"]["place"] == {"antennas": ["A3"]}
    assert found["gaps"]["size"] == {"gaps": 1, "share_of_time": 256 / samples.shape[1]}
    carriers = findings(FAULTS["A carrier 30 dB above the noise"](SIGNAL, NOISE))[1]["carriers"]
    # The filter resolves 250 MHz / 1,024.
    assert carriers["place"]["frequencies_hz"] == pytest.approx([0.2213 * 250e6], abs=250e6 / 1024)
