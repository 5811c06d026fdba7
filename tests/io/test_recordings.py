"""Reading recordings: damaged headers, unfinished files, and wrongly described raw files."""

import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import wavfile

from noncoplanar import InputError
from noncoplanar.findings import report_to_terminal
from noncoplanar.io.recording_formats import FileArray
from noncoplanar.io.recordings import RecordingOptions, antennas_by_label, open_recording

NAMES = ["A0", "A1", "A2"]
SAMPLES = np.random.default_rng(0).integers(-3000, 3000, (3, 200), np.int16)
DATA = SAMPLES.T.tobytes()


def read(path, **options):
    recording = open_recording(path, NAMES, RecordingOptions(**options))
    report_to_terminal(recording.findings)
    return np.array(recording.read(0, recording.total_samples))


def chunk(name, content, length=None, order="<"):
    stated = struct.pack(f"{order}I", len(content) if length is None else length)
    return name + stated + content + b"\0" * (len(content) % 2)


def wav(data=DATA, length=None, kind=b"RIFF", before=b"", after=b"", width=2, extensible=False):
    """A WAV file at 3.2 GS/s, whose byte rate has overflowed."""
    order, frame = ">" if kind == b"RIFX" else "<", 3 * width
    fields = (
        0xFFFE if extensible else 1,
        3,
        32 * 10**8,
        32 * 10**8 * frame % 2**32,
        frame,
        8 * width,
    )
    form = (
        struct.pack(f"{order}HHIIHH", *fields) + struct.pack("<HHII12x", 22, 16, 0, 1) * extensible
    )
    chunks = (
        before + chunk(b"fmt ", form, None, order) + chunk(b"data", data, length, order) + after
    )
    return chunk(kind, b"WAVE" + chunks, None, order)


def in_24_bits(order):
    wide = (SAMPLES.T.astype(np.int32) << 16).astype(f"{order}i4", "C").view("u1").reshape(-1, 4)
    return (wide[:, 1:] if order == "<" else wide[:, :3]).tobytes()


DS64 = chunk(b"ds64", struct.pack("<QQQI", 0, len(DATA), 200, 0))
WAVS = {
    "plain": (wav(), 1, ""),
    "extensible": (wav(extensible=True), 1, ""),
    "with metadata": (wav(before=chunk(b"JUNK", b"odd"), after=chunk(b"LIST", b"INFO" * 9)), 1, ""),
    "with a player's tag": (wav() + b"TAG" + b" " * 125, 1, ""),
    "RF64": (
        wav(length=2**32 - 1, kind=b"RF64", before=DS64, after=chunk(b"id3 ", b"x" * 40)),
        1,
        "",
    ),
    "24 bits": (wav(in_24_bits("<"), width=3), 2**16, ""),
    "24 bits, big-endian": (wav(in_24_bits(">"), kind=b"RIFX", width=3), 2**16, ""),
    "stale": (wav(length=600), 1, "states 100 samples, but it holds 200"),
    "never filled in": (wav(length=0), 1, "states 0 samples, but it holds 200"),
    "streamed": (wav(length=2**32 - 1), 1, "but it holds 200"),
    "cut within a sample": (wav(DATA + b"12", 6000), 1, "states 1,000 samples, but it holds 200"),
    "two joined": (wav() + wav(), 1, "a second WAV file from byte 1244 on is not read"),
}


@pytest.mark.parametrize("form", WAVS)
def test_a_wav_file_gives_all_its_samples(tmp_path, caplog, form):
    content, scale, notice = WAVS[form]
    (tmp_path / "a").write_bytes(content)
    np.testing.assert_array_equal(read(tmp_path / "a"), SAMPLES.astype(int) * scale)
    assert notice in caplog.text
    assert len(caplog.messages) == bool(notice)


def test_the_rates_of_all_files_are_compared_whichever_comes_first(tmp_path):
    paths = [tmp_path / name for name in ("x.npy", "y.wav", "z.wav")]
    np.save(paths[0], SAMPLES[0])
    wavfile.write(paths[1], 1000, SAMPLES[1])
    wavfile.write(paths[2], 1024, SAMPLES[2])
    with pytest.raises(InputError, match=r"z\.wav: has another sample rate than .*y\.wav"):
        read(paths)


@pytest.mark.parametrize(
    ("stored", "change", "expected", "notice"),
    [
        (SAMPLES.T.copy(), DATA, np.hstack([SAMPLES] * 2), "states 200 samples, but it holds 400"),
        (SAMPLES.T.copy(), -601, SAMPLES[:, :99], "states 200 samples, but it holds 99"),
        (SAMPLES[None], SAMPLES.tobytes(), np.hstack([SAMPLES] * 2), "1 captures, but it holds 2"),
        (SAMPLES, DATA, SAMPLES, "the 1,200 bytes after its array are not read"),
    ],
    ids=["grown", "cut", "another capture", "channel after channel"],
)
def test_a_npy_file_whose_size_has_changed_is_read_with_a_notice(
    tmp_path, caplog, stored, change, expected, notice
):
    np.save(path := tmp_path / "a.npy", stored)
    content = path.read_bytes()
    path.write_bytes(content[:change] if isinstance(change, int) else content + change)
    np.testing.assert_array_equal(read(path), expected)
    assert notice in caplog.text


@pytest.mark.parametrize("form", ["npy", "extensible", "RF64", "with metadata"])
def test_a_damaged_header_is_read_or_refused_and_never_crashes(tmp_path, form):
    np.save(path := tmp_path / "a.npy", SAMPLES.T.copy())
    content, rng = WAVS[form][0] if form in WAVS else path.read_bytes(), np.random.default_rng(0)
    refused = 0
    for _ in range(400):
        damaged = bytearray(
            content[: rng.integers(len(content))] if rng.random() < 0.2 else content
        )
        for place in rng.integers(4, 80, rng.integers(1, 4)):
            damaged[place : place + 1] = [rng.choice([0, 255, *b"-9(,'[", rng.integers(256)])]
        path.write_bytes(damaged)
        refused += 1
        with suppress(InputError):
            assert np.size(read(path)) <= len(damaged)
            refused -= 1
    assert 0 < refused < 400


@given(st.data(), st.lists(st.integers(1, 5), min_size=1, max_size=3))
def test_any_part_of_a_file_equals_that_of_its_array(tmp_path_factory, data, shape):
    values, path = (
        np.arange(np.prod(shape), dtype=">i2").reshape(shape),
        tmp_path_factory.getbasetemp() / "part",
    )
    path.write_bytes(b"abc" + values.tobytes())
    starts = [data.draw(st.integers(0, size - 1)) for size in shape]
    box = tuple(slice(start, start + data.draw(st.integers(1, 5))) for start in starts)
    np.testing.assert_array_equal(
        FileArray(path, 3, tuple(shape), values.dtype, 2)[box], values[box]
    )


def voltages(kind, level, seed=0):
    """Band-limited noise (samples, 3) with a few pulses, as a digitiser of this type stores it."""
    rng = np.random.default_rng(seed)
    wave = np.diff(rng.normal(size=(3, 24_002)) * (1 + 5 * (rng.random(24_002) < 0.01)), 2).T / 3
    if np.dtype(kind).kind == "f":
        return (level * wave).astype(kind, "C")
    limits = np.iinfo(kind)
    middle = (limits.min + limits.max + 1) // 2
    return np.clip(np.rint(level * wave) + middle, limits.min, limits.max).astype(kind, "C")


@pytest.mark.parametrize(
    ("kind", "level", "stated"),
    [
        *(("float32", 1e-3, wrong) for wrong in ("float64", "int16", "int32", ">f4")),
        *(("int16", 100, wrong) for wrong in ("float32", "int8", "int32", ">i2", "uint16")),
        *(("float64", 1, "float32"), ("uint8", 10, "int8"), ("int8", 10, "int16")),
    ],
)
def test_samples_that_look_like_another_type_are_refused(tmp_path, kind, level, stated):
    voltages(kind, level).tofile(tmp_path / "a")
    with pytest.raises(InputError, match=f"look like {kind}, and not {stated}"):
        read(tmp_path / "a", raw_type=stated)


@pytest.mark.parametrize("kind", ["int8", "uint8", "int16", ">i2", "uint16", "int32", "f4", ">f8"])
@pytest.mark.parametrize("level", [0.3, 3, 60, 5e3, 4e4])
def test_the_right_type_and_layout_are_never_refused(tmp_path, kind, level):
    (samples := voltages(kind, level)).tofile(tmp_path / "a")
    np.testing.assert_array_equal(read(tmp_path / "a", raw_type=kind), samples.T)


def test_channels_one_after_another_are_not_taken_for_interleaved_unless_the_user_insists(tmp_path):
    (samples := voltages("int16", 100).T.copy()).tofile(path := tmp_path / "a")
    with pytest.raises(InputError, match="look stored one after another"):
        read(path, raw_type="int16")
    np.testing.assert_array_equal(read(path, raw_type="int16", raw_layout="sequential"), samples)
    assert read(path, raw_type="int16", raw_layout="interleaved").shape == samples.shape


@pytest.mark.parametrize(
    ("labels", "antennas", "expected", "notice"),
    [
        ("f_east f_north f_west", "North East West", "East North West", "by name"),
        ("ch1 ch10 ch2", "CH01 CH02 CH10", "CH01 CH10 CH02", "by name"),
        ("r1_2 r1_1 r1_3", "1 2 3", "2 1 3", "by name"),
        ("north_east north east", "east north north_east", "north_east north east", "by name"),
        ("ch1 ch2 ch3", "ch0 ch1 ch2", "ch0 ch1 ch2", ""),
        ("c1 c10 c2", "N E W", "N E W", "not the order of their numbers"),
    ],
)
def test_files_go_to_the_antennas_that_they_name(caplog, labels, antennas, expected, notice):
    assert antennas_by_label(labels.split(), antennas.split()) == expected.split()
    assert notice in caplog.text
    assert len(caplog.messages) == bool(notice)
