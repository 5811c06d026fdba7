"""Recordings as files, and the command."""

import io
import subprocess
import sys
import wave
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat, wavfile

from benchmarks.situations import ARRAYS
from benchmarks.voltages import Receiver
from noncoplanar import AntennaArray, InputError, correlate
from tests.support import STAND_IN, python

OPTIONS = ("--sample-rate-hz", 250e6, "--band-hz", 30e6, 80e6, "--window", 128, "--hop", 64)
SIGNAL, NOISE, _ = Receiver().observe(ARRAYS["stand-in"], 10, True, 40)
SAMPLES = np.rint(50 * (SIGNAL + NOISE)).astype(np.int16)
TIMES = (np.arange(SAMPLES.shape[1]) - 250) / 250e6
EXPECTED = correlate(STAND_IN, SAMPLES, **Receiver().settings | {"hop": 64})


def npy(samples, name="a.npy"):
    np.save(name, samples)
    return [name]


def wav(samples, name="a.wav"):
    wavfile.write(name, 250_000_000, samples.T.copy())
    return [name]


def wav24(samples):
    with wave.open("a.wav", "wb") as stream:
        stream.setparams((4, 3, 48_000, 0, "NONE", ""))
        stream.writeframes(
            samples.T.astype("<i4", "C").view(np.uint8).reshape(-1, 4)[:, :3].tobytes()
        )
    return ["a.wav"]


def raw(samples, kind, name="a.bin"):
    Path(name).write_bytes(b"header!" + samples.T.astype(kind).tobytes())
    return [name]


def sequential(samples):
    samples.tofile("a.bin")
    return ["a.bin", "--raw-type", "int16"]


def hdf5(**datasets):
    with h5py.File("a.h5", "w") as file:
        for name, samples in datasets.items():
            file.create_dataset(name, data=samples, compression="gzip")
    return ["a.h5"]


def matlab(samples):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.create_dataset("x", data=samples.T).attrs["MATLAB_class"] = np.bytes_("int16")
    with Path("a.mat").open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    return ["a.mat"]


def scope(times, samples, name="a.csv", header="Model,MSO54\nLabel,CH1,CH2\nTIME,CH1,CH2,CH3,CH4"):
    np.savetxt(name, np.c_[times, samples.T], "%.7e", ",", header=header, comments="")
    return [name]


def appended(*parts):
    with Path("a.npy").open("wb") as stream:
        for part in parts:
            np.save(stream, part)
    return ["a.npy"]


def by_name(write, suffix):
    """Files whose order is not the antennas'."""
    return [write(SAMPLES[i], name=f"flash1_a{i}.{suffix}")[0] for i in (2, 0, 3, 1)]


def each(write, suffix):
    return [write(row, name=f"{i}.{suffix}")[0] for i, row in enumerate(SAMPLES)]


FORMS = {
    "npy": lambda: npy(SAMPLES),
    "npy turned": lambda: npy(SAMPLES.T.copy()),
    "npy in Fortran order": lambda: npy(SAMPLES.T),
    "npy big-endian": lambda: npy(SAMPLES.astype(">i4") + 2**30),
    "npy unsigned": lambda: npy((SAMPLES.astype(int) + 32768).astype(np.uint16)),
    "npy of tiny floats": lambda: npy(SAMPLES * 1e-30),
    "npy of floats far from zero": lambda: npy(SAMPLES + 1e12),
    "npy each": lambda: each(npy, "npy"),
    "npy columns": lambda: each(lambda row, name: npy(row[:, None], name), "npy"),
    "npy in two halves": lambda: npy(SAMPLES[:2]) + npy(SAMPLES[2:].T, "b.npy"),
    "wav": lambda: wav(SAMPLES),
    "wav of floats": lambda: wav((SAMPLES / 32768).astype(np.float32)),
    "wav of 24 bits": lambda: wav24(SAMPLES),
    "wav each": lambda: each(wav, "wav"),
    "npy in appended blocks": lambda: appended(SAMPLES[:, :5000], SAMPLES[:, 5000:]),
    "npy named after the antennas": lambda: by_name(npy, "npy"),
    "npy rewired": lambda: [*npy(SAMPLES[[2, 0, 0, 3, 1]]), "--channels", "A2", "-", "a0,A3,A1"],
    "npy with reversed channels": lambda: [
        *npy(SAMPLES * [[1], [-1], [1], [-1]]),
        "--invert",
        "A1",
        "A3",
    ],
    "raw sequential": lambda: [*sequential(SAMPLES), "--raw-layout", "sequential"],
    "hdf5": lambda: [*hdf5(other=[1], x=SAMPLES.T), "--dataset", "x"],
    "hdf5 each": lambda: [
        *hdf5(**{f"volts/A{i}": row for i, row in enumerate(SAMPLES)}),
        *(f"--dataset=volts/A{i}" for i in (1, 0, 2, 3)),
    ],
    "csv": lambda: scope(TIMES, SAMPLES / 1000),
    "csv each": lambda: by_name(lambda row, name: scope(TIMES, row, name, "Time,Ampl"), "csv"),
    "csv without a header": lambda: scope(TIMES, SAMPLES, header=""),
    "matlab 7.3": lambda: [*matlab(SAMPLES), "--dataset", "x"],
    "raw": lambda: [*raw(SAMPLES, ">i2"), "--raw-type", ">i2", "--header-bytes", 7],
    "raw each": lambda: [
        *each(lambda r, name: raw(r, "f4", name), "bin"),
        "--raw-type",
        "float32",
        "--header-bytes",
        7,
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_rows_of_python(cli, form):
    outcome = cli("correlate", STAND_IN, *FORMS[form](), *OPTIONS)
    assert len(EXPECTED) > 60
    pd.testing.assert_frame_equal(  # five digits are printed of a σ
        outcome.table().drop(columns="power_db"), EXPECTED.drop(columns="power_db"), rtol=1e-3
    )
    assert "rows are not independent sources" in outcome.err
    assert f"239 windows: {len(EXPECTED)} with a signal; left out" in outcome.err
    assert "clips" not in outcome.err


def cut(words, keep):
    Path(words[0]).write_bytes(Path(words[0]).read_bytes()[:keep])
    return words


def with_nan():
    samples = SAMPLES.astype(float)
    samples[2, 9000] = np.nan
    return npy(samples)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (lambda: npy(SAMPLES[:3]), "a.npy: has 3 channels, but the array has 4 antennas"),
        (lambda: npy(SAMPLES[:3].T), "a.npy: has 3 channels"),
        (lambda: npy(SAMPLES[:3]) + npy(SAMPLES[3, 1:], "b.npy"), "b.npy: has 15,359 samples, but"),
        (with_nan, "a.npy: channel 3: sample 9,000 of antenna A2 is nan"),
        (lambda: npy(SAMPLES + 0j), "a.npy: is complex, so it needs centre_hz"),
        (lambda: npy(SAMPLES[None, None]), "a.npy: has shape (1, 1, 4, 15360)"),
        (lambda: npy(SAMPLES[:, :100]), "a.npy: has 100 samples, less than a window"),
        (lambda: npy(SAMPLES * 0), "a.npy: no channel ever changes"),
        (lambda: npy(SAMPLES.astype(object)), "a.npy: is not a whole .npy file of numbers"),
        (lambda: npy(SAMPLES[0]) * 4, "a file is named twice"),
        (lambda: cut(npy(SAMPLES), 5000), "a.npy: is not a whole .npy file"),
        (lambda: cut(npy(SAMPLES), 20), "a.npy: is not a whole .npy file"),
        (lambda: cut(wav(SAMPLES), 20), "a.wav: is not a whole WAV file"),
        (lambda: raw(SAMPLES, "i2"), "a.bin: is not .npy, WAV, HDF5 or CSV"),
        (lambda: [*raw(SAMPLES, "i2"), "--raw-type", "int16"], "no whole number of int16 samples"),
        (lambda: [*raw(SAMPLES, "i2"), "--raw-type", "text"], "'text' is no type"),
        (lambda: [*raw(SAMPLES, "f4"), "--raw-type", "float"], "say float32 or float64"),
        (lambda: [*npy(SAMPLES), "--raw-layout", "sequential"], "give their raw_type too"),
        (lambda: [*npy(SAMPLES), "--centre-hz", 5e7], "a.npy: is real, so it takes no centre_hz"),
        (lambda: [*npy(SAMPLES + 1j), "--centre-hz", 2e8], "from 7.5e+07 to 3.25e+08 Hz"),
        (lambda: [*npy(SAMPLES), "--sample-rate-hz", 250], "both are in Hz"),
        (lambda: [*npy(SAMPLES), "--channels", "A0,A1,A2,A2"], "channels: names A2 twice"),
        (lambda: [*npy(SAMPLES), "--channels", "A0", "A1", "A2", "-"], "which channel is A3"),
        (lambda: [*npy(SAMPLES), "--channels", "A0,A1,A2"], "4 channels, but channels lists 3"),
        (lambda: [*npy(SAMPLES), "--invert", "A11"], "invert: the array has no 'A11'; did you"),
        (lambda: [*npy(SAMPLES), "--start-time", "24/12/2023"], "is not a time in ISO 8601"),
        (lambda: [*npy(SAMPLES), "--event-times", "t.csv"], "is for triggered captures"),
        (lambda: [*npy(SAMPLES[None][:0])], "has 0 captures of 15,360 samples"),
        (lambda: matlab(SAMPLES), "its datasets are 'x' (15360, 4)"),
        (lambda: savemat("a.mat", {"x": SAMPLES}) or ["a.mat"], "save it with -v7.3"),
        (lambda: hdf5(x=SAMPLES), "a.h5: dataset must name where its samples are"),
        (lambda: [*hdf5(x=SAMPLES), "--dataset", "y"], "its datasets are 'x' (4, 15360)"),
        (lambda: [*cut(hdf5(x=SAMPLES), 3000), "--dataset", "x"], "is not a whole HDF5 file"),
        (lambda: scope(np.delete(TIMES, 700), SAMPLES[:, 1:]), "after 1.796e-06 s"),
        (lambda: scope(TIMES, np.where(TIMES == 0, np.nan, SAMPLES)), "line 254, column CH1"),
        (lambda: ["absent.npy"], "absent.npy: cannot be read"),
        (
            lambda: [*npy(SAMPLES), "--band-hz", 30e6, 130e6],
            "past the Nyquist frequency of 1.25e+08",
        ),
        (lambda: [*npy(SAMPLES), "--band-hz", 30, 80], "resolves 0 frequencies in this band"),
        (lambda: [*npy(SAMPLES), "--hop", 0], "hop one sample or more"),
        (lambda: [*npy(SAMPLES), "--speed-m-s", 340], "check the sample rate, the speed"),
        (lambda: [*npy(SAMPLES), "-o", "a.npy"], "would replace a.npy"),
    ],
)
def test_bad_input_is_explained_and_nothing_is_written(cli, words, message):
    outcome = cli("correlate", *OPTIONS, "-o", "out.csv", STAND_IN, *words())
    assert outcome.status == 2
    assert message in outcome.err
    assert not Path("out.csv").exists()


def test_only_a_wav_or_csv_file_needs_no_sample_rate(cli):
    in_ns = scope(TIMES * 1e9, SAMPLES, header="Time,A,B,C,D\n(ns),(V),(V),(V),(V)")
    for words in (wav(SAMPLES), in_ns):
        table = cli("correlate", STAND_IN, *words, *OPTIONS[2:]).table()
        np.testing.assert_allclose(table.time_s, EXPECTED.time_s, rtol=1e-9)
    assert (
        "does not state its sample rate"
        in cli("correlate", STAND_IN, *npy(SAMPLES), *OPTIONS[2:]).err
    )


def test_it_always_says_which_channel_went_to_which_antenna(cli):
    words = (*npy(SAMPLES[[1, 0, 2, 3, 3]]), *OPTIONS, "--invert", "A3")
    outcome = cli("correlate", STAND_IN, *words, "--channels", "A1", "A0", "A2", "A3", "-")
    said = "channel 1 is A1, channel 2 is A0, channel 3 is A2, channel 4 is A3 (inverted), channel"
    assert f"a.npy: {said} 5 is not used" in outcome.err
    assert "0.npy is A0, 1.npy is A1" in cli("correlate", STAND_IN, *each(npy, "npy"), *OPTIONS).err


def test_three_antennas_with_one_reversed_can_be_used_once_it_is_named():
    array = AntennaArray(ARRAYS["stand-in"][1:])
    wired = SAMPLES[1:] * [[1], [-1], [1]]
    with pytest.raises(InputError, match="reversed polarity"):
        correlate(array, wired, **Receiver().settings)
    found = correlate(array, wired, **Receiver().settings, invert=[array.names[1]])
    pd.testing.assert_frame_equal(found, correlate(array, SAMPLES[1:], **Receiver().settings))


def test_rows_are_the_same_on_any_number_of_cores_and_across_blocks(cli, monkeypatch):
    monkeypatch.setattr("noncoplanar.correlating.channels.CHUNK_SAMPLES", 4000)
    monkeypatch.setattr("noncoplanar.correlating.pipeline.MAX_BLOCK_CELLS", 300)
    one, five = (cli("correlate", STAND_IN, *npy(SAMPLES), *OPTIONS, "--cores", n) for n in (1, 5))
    assert one.out == five.out
    delays = [table.filter(regex="^t") for table in (one.table(), EXPECTED)]
    pd.testing.assert_frame_equal(
        *delays, atol=0.02
    )  # a tenth of σ; smaller chunks pick other test windows


def test_the_pipe_into_locate_needs_no_noise_option_and_draws_the_map(tmp_path):
    np.save(tmp_path / "a.npy", SAMPLES)
    words = ["-m", "noncoplanar", "correlate", STAND_IN, tmp_path / "a.npy", *OPTIONS]
    with subprocess.Popen([sys.executable, *map(str, words)], stdout=subprocess.PIPE) as first:
        outcome = python(
            "-m",
            "noncoplanar",
            "locate",
            STAND_IN,
            "-",
            "--plot",
            "map.svg",
            stdin=first.stdout,
            cwd=tmp_path,
        )
    assert outcome.status == 0, outcome.err
    assert (pd.read_csv(io.StringIO(outcome.out)).status == "ok").mean() > 0.95
    assert "taking the noise from columns" in outcome.err
    assert "Against time" in (tmp_path / "map.svg").read_text("utf-8")
