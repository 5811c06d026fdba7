"""HDF5 recordings: what they declare but do not hold, their chunks, and the files behind them."""

import gc
from contextlib import suppress
from itertools import product

import h5py
import numpy as np
import pytest

from noncoplanar import InputError, correlate
from noncoplanar.io.hdf5 import linked_files
from noncoplanar.io.recordings import RecordingOptions, open_recording
from tests.support import STAND_IN

SAMPLES = np.random.default_rng(0).integers(-3000, 3000, (4, 2000), np.int16)
RECEIVER = {"sample_rate_hz": 250e6, "band_hz": (30e6, 80e6), "window": 128, "hop": 128}


def opened(path, name="x", **options):
    return open_recording(path, list("abcd"), RecordingOptions(dataset=name, **options))


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_no_empty_or_absurd_shape_is_believed(tmp_path, dimensions):
    for shape in product([0, 1, 4, 200, 3 * 10**9], repeat=dimensions):
        with (tmp_path / "a.npy").open("wb") as stream:
            header = {"descr": "<i2", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(stream, header)
        with pytest.raises(InputError, match=r"a\.npy"):
            correlate(STAND_IN, tmp_path / "a.npy", **RECEIVER)
        if shape.count(3 * 10**9) < 2:  # or else HDF5 cannot count the bytes
            with h5py.File(path := tmp_path / f"{shape}.h5", "w") as file:
                file.create_dataset("x", shape, "i2")
            with pytest.raises(InputError, match=r"\.h5"):
                correlate(STAND_IN, path, dataset="x", **RECEIVER)


def test_a_dataset_that_is_partly_written_is_cut_short_and_one_hardly_written_is_refused(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name, captures in (("x", 20), ("absurd", 3 * 10**9)):
            file.create_dataset(name, (captures, 4, 2000), "i2", chunks=(1, 4, 2000))[:5] = SAMPLES
    (finding,) = opened(path).findings
    assert (finding.kind, finding.size) == ("cut_short", {"share_held": 0.25})
    with pytest.raises(InputError, match="declares 3,000,000,000 captures of 2,000 samples"):
        opened(path, "absurd")


@pytest.mark.parametrize("name", ["x", "virtual"])
def test_large_chunks_are_unpacked_once_and_not_at_every_read(tmp_path, name):
    shape = (4, 2**21)  # of 16 MB each, which is more than HDF5 keeps unless it is told to
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        data = file.create_dataset("x", shape, float, chunks=(1, shape[1]), compression="lzf")
        data[:, :2000] = SAMPLES
        layout = h5py.VirtualLayout(shape, float)
        layout[:] = h5py.VirtualSource(data)
        file.create_virtual_dataset("virtual", layout)
        chunks = [data.id.get_chunk_info(i) for i in range(4)]
    recording = opened(path, name)
    recording.read(0, 10)
    with path.open("r+b") as stream:  # so that a second unpacking would fail
        for chunk in chunks:
            stream.seek(chunk.byte_offset)
            stream.write(b"\xff" * chunk.size)
    np.testing.assert_array_equal(recording.read(1000, 2000), SAMPLES[:, 1000:])


def test_matlabs_complex_numbers_are_read(tmp_path):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["x"] = np.rec.fromarrays([SAMPLES.T, -SAMPLES.T], names="real,imag")
    np.testing.assert_array_equal(opened(path, centre_hz=1).read(0, 2000), SAMPLES * (1 - 1j))


def test_the_files_behind_links_are_found_even_in_a_loop_or_missing(tmp_path):
    (tmp_path / "parts").mkdir()
    halves = [tmp_path / "parts" / f"{i}.h5" for i in range(2)]
    layout = h5py.VirtualLayout(SAMPLES.shape, SAMPLES.dtype)
    for path, half in zip(halves, (slice(0, 1000), slice(1000, 2000)), strict=True):
        with h5py.File(path, "w") as file:
            file["half"] = SAMPLES[:, half]
        layout[:, half] = h5py.VirtualSource(path.name, "half", (4, 1000))
    with h5py.File(middle := tmp_path / "parts/middle.h5", "w") as file:
        file.create_group("run").create_virtual_dataset("volts", layout)
    with h5py.File(top := tmp_path / "top.h5", "w") as file:
        file["run"] = h5py.ExternalLink("parts/middle.h5", "/run")
        file["x"], file["loop"] = h5py.SoftLink("/run/volts"), h5py.SoftLink("/loop")
        file["again"] = file["/"]
        file.create_dataset("raw", data=SAMPLES, external=str(plain := tmp_path / "plain.bin"))
    assert linked_files(top) == [*halves, middle, plain]
    assert linked_files(top, ["x"]) == [*halves, middle]
    assert linked_files(plain) == linked_files(tmp_path / "absent") == []
    for name in ("x", "raw"):
        np.testing.assert_array_equal(opened(top, name).read(0, 2000), SAMPLES)
        assert opened(top, name).findings == []

    halves[1].unlink()
    assert linked_files(top, ["x"]) == [*halves, middle]
    assert f"50% of them, as {halves[1]} is missing" in opened(top).findings[0].message
    middle.unlink()
    with pytest.raises(InputError, match=r"links to .*middle\.h5, which is missing"):
        opened(top)


def test_a_damaged_file_is_read_or_refused_and_its_links_can_always_be_listed(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=SAMPLES[:, :200], chunks=(1, 100), compression="gzip")
    content, rng, refused = (tmp_path / "a.h5").read_bytes(), np.random.default_rng(0), 0
    for trial in range(60):
        damaged = bytearray(content)
        for place in rng.integers(8, 2000, 5):
            damaged[place] = rng.integers(256)
        (path := tmp_path / f"{trial}.h5").write_bytes(damaged)
        assert linked_files(path) == []
        refused += 1
        with suppress(InputError):
            opened(path).read(0, 100)
            refused -= 1
    assert 0 < refused < 60


def test_a_file_can_be_written_again_as_soon_as_it_has_been_correlated(tmp_path, request):
    gc.disable()  # which would otherwise close the file at a time of its own
    request.addfinalizer(gc.enable)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["samples"] = SAMPLES
    correlate(STAND_IN, tmp_path / "x.h5", dataset="samples", **RECEIVER)
    with h5py.File(tmp_path / "x.h5", "r+") as file:
        assert file.mode == "r+"
