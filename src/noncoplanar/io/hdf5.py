"""Recordings in HDF5 files, which MATLAB 7.3 files are too, and the other files that they link to.

h5py is optional, so it is imported only when such a file is met.
"""

import logging
import os
import posixpath
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from math import ceil, prod
from pathlib import Path
from typing import Any

import numpy as np

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.recording_formats import ChannelGroup, Samples, cut_short, group_of, guess_axes
from noncoplanar.wording import short_list

log = logging.getLogger(__name__)

SIGNATURE = b"\x89HDF"
SIGNATURE_OFFSETS = (0, 512, 1024, 2048)  # a header may come first, as MATLAB's does
DAMAGE = (OSError, KeyError, RuntimeError, TypeError, ValueError)  # what h5py raises for it
MAX_LISTED = 12  # datasets in a message

MIN_CACHE_BYTES, MAX_UNPACKED_BYTES = 2**23, 2**31
CACHE_SLOTS = 10_007  # a prime, so that chunks rarely displace each other
# HDF5 reads what was never written as zeros. A dataset with more than so many of those, and with
# less than this share written, would take minutes or years to give next to nothing.
MAX_UNWRITTEN, MIN_WRITTEN_SHARE = 10**9, 0.01


@dataclass(frozen=True)
class Hdf5Array:
    """An HDF5 dataset whose damaged parts give an InputError that names it."""

    name: str
    dataset: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, box: tuple[slice, ...]) -> Samples:
        try:
            values = np.asarray(self.dataset[box])
        except OSError as error:
            raise InputError(f"{self.name}: cannot be read: {error}") from None
        if not values.dtype.names:
            return values
        pairs = values["real"].astype(self.dtype)
        pairs.imag = values["imag"]
        return pairs


def is_hdf5(start: bytes) -> bool:
    """Whether these are the first bytes of an HDF5 file."""
    return any(start.startswith(SIGNATURE, offset) for offset in SIGNATURE_OFFSETS)


def open_hdf5(path: Path, datasets: Sequence[str], channels: int) -> list[ChannelGroup]:
    """Return each of the named datasets, which is expected to hold this many channels."""
    try:
        import h5py
    except ImportError:
        raise InputError("is an HDF5 or MATLAB 7.3 file, which needs: pip install h5py") from None
    with _refusing_damage():
        with h5py.File(path, "r") as file:
            if not datasets or not all(isinstance(file.get(n), h5py.Dataset) for n in datasets):
                raise InputError(_no_such_dataset(file, path, datasets))
        sources = [item for name in datasets for item in _behind(path, name, set())]
        unpacked = max((item.unpacked_bytes for item in sources), default=0)
        if unpacked > MAX_UNPACKED_BYTES:
            raise InputError(
                f"its chunks take {unpacked / 1e9:.1f} GB to unpack for a single sample of each "
                "channel; save it in smaller chunks, as h5repack can"
            )
        # A read may span two rows of chunks. With a smaller cache, each read unpacks them anew.
        cache = max(2 * unpacked, MIN_CACHE_BYTES)
        file = h5py.File(path, "r", rdcc_nbytes=cache, rdcc_nslots=CACHE_SLOTS, rdcc_w0=0)
        groups = []
        for name in datasets:
            with error_context(f"dataset {name!r}"):
                group = _open_dataset(path, name, file[name], channels)
            names_a_channel = group.channels == 1 and len(datasets) > 1
            groups.append(replace(group, labels=(name,)) if names_a_channel else group)
    return groups


def linked_files(path: Path, datasets: Sequence[str] = ()) -> list[Path]:
    """Return the other files that hold these datasets, or any, even if they are missing.

    They lie behind external links, virtual datasets and external storage. There are none for
    another format, or for a file that cannot be opened.
    """
    with suppress(OSError, ImportError):
        if path.is_file():
            with path.open("rb") as stream:
                names = (datasets or ["/"]) if is_hdf5(stream.read(4096)) else []
            return sorted({s.path for name in names for s in _behind(path, name, set())} - {path})
    return []


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Turn an error of h5py into an InputError."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"is not a whole HDF5 file: {error}") from None


def _no_such_dataset(file: Any, path: Path, datasets: Sequence[str]) -> str:
    """Return the message that names a broken link, or else lists the file's datasets."""
    if datasets and (missing := [p for p in linked_files(path, datasets) if not p.exists()]):
        return f"links to {missing[0]}, which is missing"
    names = list(file)  # with the links, which ``visit`` passes over
    file.visit(names.append)
    found = {name: file.get(name) for name in names if not name.startswith("#")}  # MATLAB's own
    known = [f"{name!r} {item.shape}" for name, item in found.items() if hasattr(item, "shape")]
    listed = short_list(known, most=MAX_LISTED) or "none"
    return f"dataset must name where its samples are; its datasets are {listed}"


def _open_dataset(path: Path, name: str, dataset: Any, channels: int) -> ChannelGroup:
    """Describe a dataset. One that is declared but hardly written is refused."""
    shape, dtype = dataset.shape or (), dataset.dtype
    if dataset.attrs.get("MATLAB_empty"):  # it then holds its own dimensions
        raise InputError("is empty")
    if dtype.names == ("real", "imag"):  # MATLAB's complex numbers
        dtype = np.result_type(dtype["real"], np.complex64)
    array = Hdf5Array(f"{path}:{name}", dataset, shape, dtype)
    group = group_of(array.name, array, guess_axes(shape, channels))
    if group.captures and "MATLAB_class" in dataset.attrs:
        log.warning("%s: read as %s, which is MATLAB's last axis first", group.name, group.extent)
    if (written := _written_values(path, dataset)) >= (size := prod(shape)):
        return group
    cause = f"declares {group.extent}, but holds only {100 * written / size:.3g}% of them"
    if missing := [each for each in linked_files(path, [name]) if not each.exists()]:
        cause += f", as {missing[0]} is missing"
    if not written or (size - written > MAX_UNWRITTEN and written < MIN_WRITTEN_SHARE * size):
        raise InputError(cause)
    message = f"{group.name}: {cause}; the rest are gaps"
    return replace(group, findings=(cut_short(message, written / size),))


def _written_values(path: Path, dataset: Any) -> int:
    """Return how many of a dataset's values are stored, or for chunks a bound on that."""
    size = prod(dataset.shape)
    if dataset.is_virtual:
        count = 0
        for source in dataset.virtual_sources():
            if _source_files(Path(dataset.file.filename), source.file_name)[0].exists():
                try:
                    count += source.vspace.get_select_npoints()
                except RuntimeError:  # a selection without limit, which grows with its source
                    return size
        return count
    if dataset.chunks:
        chunks = prod(ceil(n / step) for n, step in zip(dataset.shape, dataset.chunks, strict=True))
        return size * dataset.id.get_num_chunks() // max(chunks, 1)
    if dataset.external:
        parts = [(Path(name), offset, length) for name, offset, length in dataset.external]
        held = sum(min(p.stat().st_size - offset, n) for p, offset, n in parts if p.exists())
        return max(held, 0) // dataset.dtype.itemsize
    return size if dataset.id.get_storage_size() else 0


@dataclass(frozen=True)
class _Source:
    """A file that must be read, and the bytes that are unpacked there for a sample of a dataset."""

    path: Path
    unpacked_bytes: int = 0


def _behind(path: Path, name: str, seen: set[tuple[str, object]]) -> Iterator[_Source]:
    """Yield each file that is read for the dataset or group ``name``, with ``path`` itself.

    ``seen`` collects the names and objects that have been met, since links can form a loop.
    """
    import h5py

    yield _Source(path)
    parts, real = [part for part in name.split("/") if part not in ("", ".")], str(path.resolve())
    if (real, tuple(parts)) in seen or not path.is_file():
        return
    seen.add((real, tuple(parts)))
    with suppress(*DAMAGE), h5py.File(path, "r") as node:  # a RecursionError is among those
        for depth, part in enumerate(parts, start=1):
            link = node.get(part, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                target = _source_files(path, link.filename)[0]
                yield from _behind(target, posixpath.join(link.path, *parts[depth:]), seen)
                return
            if isinstance(link, h5py.SoftLink):
                yield from _behind(path, posixpath.join(node.name, link.path, *parts[depth:]), seen)
                return
            node = node[part]
        if isinstance(node, h5py.Dataset):
            yield _Source(path, _unpacked_bytes(node))
            yield from (_Source(Path(stored).absolute()) for stored, _, _ in node.external or ())
            for source in node.virtual_sources() if node.is_virtual else ():
                for target in _source_files(path, source.file_name):
                    yield from _behind(target, source.dset_name, seen)
        elif (group := (real, h5py.h5o.get_info(node.id).addr)) not in seen:
            seen.add(group)
            for member in node:
                yield from _behind(path, posixpath.join(node.name, member), seen)


def _source_files(parent: Path, name: str) -> list[Path]:
    """Return the file that a link in ``parent`` names, looked for where HDF5 looks.

    In a virtual dataset, "." is the file itself, and %b stands for the numbers of several files.
    """
    if name == ".":
        return [parent]
    named = Path(name)
    relative = Path(named.name) if named.is_absolute() else named
    prefixes = [os.environ.get(variable) for variable in ("HDF5_EXT_PREFIX", "HDF5_VDS_PREFIX")]
    folders = [*map(Path, filter(None, prefixes)), parent.parent, Path(), parent.resolve().parent]
    places = [folder / relative for folder in folders]
    for place in [named, *places] if named.is_absolute() else places:
        found = sorted(place.parent.glob(place.name.replace("%b", "*"))) if "%b" in name else []
        if found or place.exists():
            return found or [place]
    return [parent.parent / named]


def _unpacked_bytes(dataset: Any) -> int:
    """Return the size of the compressed chunks that lie side by side at one time, once unpacked."""
    if not dataset.id.get_create_plist().get_nfilters():
        return 0
    shape, chunk = dataset.shape, dataset.chunks
    across = [ceil(length / step) for length, step in zip(shape, chunk, strict=True)]
    is_triggered = len(shape) == 3
    if is_triggered:
        across[0] = 1
    if not is_triggered or chunk[0] == 1:  # or else each capture needs all the chunks again
        across[max(range(int(is_triggered), len(shape)), key=shape.__getitem__)] = 1
    return prod(across) * prod(chunk) * dataset.dtype.itemsize
