"""The formats of recordings that are plain binary files: NumPy, WAV, and raw samples.

Each is opened as a ``ChannelGroup``, which reads any range of samples when it is asked for them.
So are those of ``hdf5`` and ``oscilloscopes``.
"""

import logging
import re
import struct
import warnings
import weakref
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import accumulate, product
from math import prod
from pathlib import Path
from tempfile import TemporaryFile
from threading import Lock
from typing import Any, BinaryIO, Protocol

import numpy as np
from numpy.typing import NDArray

from noncoplanar.errors import InputError
from noncoplanar.findings import Effect, Finding
from noncoplanar.wording import plural

log = logging.getLogger(__name__)

Samples = NDArray[Any]  # of the recording's own number type

# Letters for the axes of stored samples: channel, quadrature (I or Q), event, and sample.
AXES = "cqes"

NPY_SIGNATURE = b"\x93NUMPY"

WAV_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"BW64")
PCM, IEEE_FLOAT, EXTENSIBLE = 1, 3, 0xFFFE  # codes for the encoding
# The NumPy type for each encoding and number of bytes. 24 bits become the high bits of 32.
SAMPLE_TYPES = {(PCM, 1): "u1", (PCM, 2): "i2", (IEEE_FLOAT, 4): "f4", (IEEE_FLOAT, 8): "f8"}
SAMPLE_TYPES |= {(PCM, width): "i4" if width <= 4 else "i8" for width in range(3, 9)}
MAX_CHUNKS = 1000  # far more than any recorder writes before its samples
FORMAT_BYTES = 40  # the longest form of the chunk that describes the samples
MUSIC_TAGS = (b"ID3", b"TAG", b"APETAGEX")  # which players append outside any chunk

EXCERPTS, EXCERPT_BYTES = 64, 2**14  # what is read of a raw file to check its description
COMMON_TYPES = ["int16", "float32", "int8", "uint8", "uint16", "int32", "float64"]
COMMON_TYPES += [">i2", ">u2", ">i4", ">f4", ">f8"]
# The share of a file's bits that another type must save, to be taken for the right one. No wrong
# type saved this much in 1,000 simulated recordings of every type, level, offset and spectrum.
MIN_SAVING = 0.1
MIN_WORDS, MAX_WORDS = 500, 4000  # of eight bytes, on which the types are compared
MAX_CLIPPED = 0.1  # with more samples at its limits, the right type can look like a wrong one
MAX_LAG = 4  # samples, over which neighbours are compared to tell the layout
MIN_SIGNIFICANCE = 5.0  # standard deviations

Bytes = NDArray[np.uint8]

# A name with a size, or one that has the same size in every language and on every machine.
SIZED_NAME = re.compile(r".*\d.*|[<>=]?[bBhHqQefd]|u?byte|u?short|half|single|double")


class SlicedArray(Protocol):
    """What is needed of an array in memory, in a plain file or in an HDF5 file."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, box: tuple[slice, ...]) -> Samples: ...


@dataclass(frozen=True)
class ChannelGroup:
    """The channels of one file, dataset or array in memory.

    A triggered recording has ``captures`` separate segments of ``samples`` each. A continuous one
    has None. ``read(start, stop)`` returns shape (channels, stop − start), and counts the samples
    of all captures end to end. ``labels`` are the channels' own names, if the file has any.
    ``rate_hz`` and ``start_s`` are the sample rate and the first sample's time, if it states them.
    ``findings`` say what the file shows to be wrong with it.
    """

    name: str
    captures: int | None
    channels: int
    samples: int
    dtype: np.dtype[Any]
    read: Callable[[int, int], Samples]
    labels: tuple[str, ...] = ()
    rate_hz: float | None = None
    start_s: Decimal | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def extent(self) -> str:
        """The group's length in words, for messages."""
        captures = "" if self.captures is None else f"{self.captures:,} captures of "
        return f"{captures}{self.samples:,} samples"


def cut_short(message: str, share: float | None) -> Finding:
    """Warn that a file holds only this share of what it declares, which is None if unknown."""
    return Finding("cut_short", Effect.WARNS, message, size={"share_held": share})


def _other_length(path: Path, stated: int, held: int, noun: str) -> tuple[Finding, ...]:
    """Say that a header states another length than its file has. Return any sign of a lost end.

    A recorder that stopped in mid-run leaves too few samples, or a length that it never filled in.
    """
    message = (
        f"{path}: its header states {stated:,} {noun}, but it holds {held:,}, and those are read"
    )
    if 0 < stated <= held:
        log.warning("%s", message)
        return ()
    return (cut_short(message, held / stated if stated else None),)


def guess_axes(shape: tuple[int, ...], channels: int) -> str:
    """Return the letters of ``AXES`` for an array that is expected to hold this many channels.

    In two dimensions the channel axis is the one of that length, or else the shorter one. If a
    single channel is expected, two long axes are events and samples.
    """
    if len(shape) == 1:
        return "s"
    if len(shape) == 3:
        return "esc" if shape[1] != channels == shape[2] else "ecs"
    if len(shape) != 2:
        raise InputError(
            f"has shape {shape}; it needs (antennas, samples) or (events, antennas, samples)"
        )
    rows, columns = shape
    if channels == 1 and min(shape) > 1:
        return "es"
    return "sc" if rows != channels and (columns == channels or 0 < columns < rows) else "cs"


def group_of(name: str, array: SlicedArray, axes: str) -> ChannelGroup:
    """Describe an array whose axes have these letters. I and Q count as neighbouring channels."""
    if array.dtype.kind not in "iufc":
        raise InputError(f"holds values of type {array.dtype}, and not numbers")
    size = dict.fromkeys(AXES, 1) | dict(zip(axes, array.shape, strict=True))
    channels, samples = size["c"] * size["q"], size["s"]
    letters = axes + "".join(letter for letter in AXES if letter not in axes)

    def read(start: int, stop: int) -> Samples:
        parts = []
        while start < stop:  # whole captures are read together, and part of one on its own
            event, first = divmod(start, samples)
            events = max((stop - start) // samples, 1) if first == 0 else 1
            last = min(first + stop - start, samples)
            box = {"e": slice(event, event + events), "s": slice(first, last)}
            values = array[tuple(box.get(letter, slice(None)) for letter in axes)]
            values = values.reshape(values.shape + (1,) * (len(AXES) - len(axes)))
            parts.append(values.transpose(list(map(letters.index, AXES))).reshape(channels, -1))
            start += parts[-1].shape[1]
        return _side_by_side(parts)

    captures = size["e"] if "e" in axes else None
    return ChannelGroup(name, captures, channels, samples, array.dtype, read)


def _one_after_another(parts: Sequence[ChannelGroup]) -> ChannelGroup:
    """Join groups in time, as more samples of a continuous recording or as more captures."""
    first = parts[0]

    def form(part: ChannelGroup) -> tuple[object, ...]:
        return part.channels, part.dtype, part.rate_hz, part.captures and part.samples

    if any(form(part) != form(first) for part in parts):
        raise InputError("holds several recordings that differ in their channels, type or rate")
    starts = [0, *accumulate((part.captures or 1) * part.samples for part in parts)]

    def read(start: int, stop: int) -> Samples:
        pieces = []
        while start < stop:
            index = bisect_right(starts, start) - 1
            end = min(stop, starts[index + 1])
            pieces.append(parts[index].read(start - starts[index], end - starts[index]))
            start = end
        return _side_by_side(pieces)

    if first.captures and first.samples:
        return replace(first, captures=starts[-1] // first.samples, read=read)
    return replace(first, samples=starts[-1], read=read)


def as_complex(group: ChannelGroup) -> ChannelGroup:
    """Take each two neighbouring real channels as the I and Q of one complex channel."""
    if group.dtype.kind == "c":
        return group
    if group.channels % 2:
        raise InputError(f"has {group.channels} channels, which cannot be pairs of I and Q")
    dtype = np.result_type(group.dtype, np.complex64)

    def read(start: int, stop: int) -> Samples:
        values = group.read(start, stop)
        pairs = values[::2].astype(dtype)
        pairs.imag = values[1::2]
        return pairs

    return replace(group, channels=group.channels // 2, dtype=dtype, read=read)


def _side_by_side(parts: list[Samples]) -> Samples:
    """Join pieces of shape (channels, samples) in time, without copying a single one."""
    return parts[0] if len(parts) == 1 else np.hstack(parts)


class ScratchFile:
    """A temporary file that threads can share. It has no name, so not even a kill leaves it."""

    def __init__(self) -> None:
        self._stream, self._lock = TemporaryFile(), Lock()  # noqa: SIM115
        weakref.finalize(self, self._stream.close)

    def append(self, data: bytes) -> None:
        """Add bytes to a file that has not been read yet."""
        self._stream.write(data)

    @contextmanager
    def open(self, _mode: str) -> Iterator[Any]:
        """Lend the file's stream to one thread at a time, as ``Path.open`` gives a new one."""
        with self._lock:
            yield self._stream


@dataclass(frozen=True)
class FileArray:
    """Numbers in C order, from ``offset`` bytes into a file on.

    The file is read and not memory-mapped, so that memory use does not grow along the recording.
    Each number takes ``width`` bytes, which may be fewer than ``dtype`` has. Those are then its
    high bytes, as when 24-bit samples are read as int32.
    """

    path: Path | ScratchFile
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    width: int

    def __getitem__(self, box: tuple[slice, ...]) -> Samples:
        """Return the part that one slice for each axis selects."""
        ranges = [range(size)[part] for size, part in zip(self.shape, box, strict=True)]
        # Past the last axis that is cut, the numbers are contiguous and take a single read.
        cut = max((i for i, part in enumerate(ranges) if len(part) < self.shape[i]), default=0)
        strides = [self.width * prod(self.shape[i + 1 :]) for i in range(cut + 1)]
        corners = list(product(*ranges[:cut], ranges[cut][:1]))
        data = np.empty((len(corners), len(ranges[cut]) * strides[cut]), np.uint8)
        with self.path.open("rb") as stream:
            for corner, run in zip(corners, data, strict=True):
                stream.seek(self.offset + sum(i * s for i, s in zip(corner, strides, strict=True)))
                if stream.readinto(run.data) < len(run):
                    raise InputError(f"{self.path}: became shorter while it was being read")
        if spare := self.dtype.itemsize - self.width:
            sides = (0, spare) if self.dtype.str.startswith(">") else (spare, 0)
            data = np.pad(data.reshape(-1, self.width), [(0, 0), sides])
        return data.view(self.dtype).reshape([len(part) for part in ranges])


def open_npy(path: Path, channels: int) -> ChannelGroup:
    """Describe a .npy file that is expected to hold this many channels, without reading them.

    Arrays that were saved one after another into the file continue each other in time. If the last
    one's header disagrees with the size of the file, the size decides, with a warning.
    """
    parts, size, end = [], path.stat().st_size, 0
    findings: tuple[Finding, ...] = ()
    with path.open("rb") as stream:
        while end < size:
            stream.seek(end)
            shape, is_fortran, dtype = _read_header(stream)
            axes, offset = guess_axes(shape, channels), stream.tell()
            if is_fortran:
                shape, axes = shape[::-1], axes[::-1]
            end = offset + prod(shape) * dtype.itemsize
            stream.seek(min(end, size))
            if end != size and stream.read(len(NPY_SIGNATURE)) != NPY_SIGNATURE:
                shape, findings = _shape_that_fits(path, shape, axes, dtype.itemsize, size - offset)
                end = size
            array = FileArray(path, offset, shape, dtype, dtype.itemsize)
            parts.append(group_of(str(path), array, axes))
    if len(parts) > 1:
        log.warning("%s: holds %d arrays, which are read one after another", path, len(parts))
    return replace(_one_after_another(parts), findings=findings)


def _read_header(stream: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return an array's shape, whether it is in Fortran order, and its type."""
    npy = np.lib.format
    try:
        with warnings.catch_warnings(action="ignore"):  # about headers written by Python 2
            is_first_version = npy.read_magic(stream) == (1, 0)
            read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
            shape, is_fortran, dtype = read(stream)
    except Exception:  # the header is Python text, and parsing it raises many kinds of error
        raise InputError("is not a whole .npy file: its header is damaged") from None
    if dtype.kind not in "iufc" or min(shape, default=0) < 0:
        raise InputError(f"is not a whole .npy file of numbers: it has {dtype} of shape {shape}")
    return shape, is_fortran, dtype


def _shape_that_fits(
    path: Path, shape: tuple[int, ...], axes: str, width: int, stored_bytes: int
) -> tuple[tuple[int, ...], tuple[Finding, ...]]:
    """Return the shape of what is really stored, and any finding that it is cut short.

    Only the first axis can have grown or shrunk, and only if it runs through time.
    """
    noun = "captures" if "e" in axes else "samples"
    time = axes.index("e" if "e" in axes else "s")
    step = prod(shape[time + 1 :]) * width
    if step and prod(shape[:time]) == 1:
        count = stored_bytes // step
        findings = _other_length(path, shape[time], count, noun)
        return (*shape[:time], count, *shape[time + 1 :]), findings
    if (spare := stored_bytes - prod(shape) * width) < 0:
        raise InputError(
            f"is not a whole .npy file: it lacks {-spare:,} bytes of its last channels"
        )
    log.warning(
        "%s: the %s bytes after its array are not read, as their channels are unknown",
        *(path, f"{spare:,}"),
    )
    return shape, ()


def open_wav(path: Path) -> ChannelGroup:
    """Describe a WAV file's channels and sample rate, without reading its samples.

    If the stated length leads neither to the end of the file nor to metadata, it is out of date.
    The samples then run to the end of the file, with a warning. SciPy's reader is not used, as it
    refuses such files, and loads 24-bit ones whole.
    """
    size = path.stat().st_size
    findings: tuple[Finding, ...] = ()
    with path.open("rb") as stream:
        start = stream.read(12)
        order = ">" if start.startswith(b"RIFX") else "<"
        contents = {}
        for name, stated in _chunks(stream, order, 12, size):
            if name == b"data":
                break
            contents[name] = stream.read(min(stated, FORMAT_BYTES))
        else:
            raise InputError("is not a whole WAV file: it has no samples")
        offset = stream.tell()
        try:
            channels, rate_hz, dtype, width = _parse_format(contents[b"fmt "], order)
            if b"ds64" in contents:  # where a file of over 4 GB states its length
                (stated,) = struct.unpack_from("<Q", contents[b"ds64"], 8)
        except (KeyError, struct.error):
            raise InputError("is not a whole WAV file: its header is damaged") from None
        frame = channels * width
        count, held = stated // frame, (size - offset) // frame
        if held != count and not _is_metadata(stream, order, offset + stated + stated % 2, size):
            findings = _other_length(path, count, held, "samples")
            count = held
    array = FileArray(path, offset, (count, channels), dtype, width)
    return replace(group_of(str(path), array, "sc"), rate_hz=rate_hz or None, findings=findings)


def _parse_format(content: bytes, order: str) -> tuple[int, int, np.dtype[Any], int]:
    """Return the channels, the sample rate, the samples' type and their width in bytes.

    The byte rate is ignored, since it overflows its 32 bits at radio sample rates.
    """
    code, channels, rate_hz, _, frame, bits = struct.unpack_from(f"{order}HHIIHH", content)
    if code == EXTENSIBLE:
        (code,) = struct.unpack_from(f"{order}I", content, 24)
    if code not in (PCM, IEEE_FLOAT):
        raise InputError(f"has WAV encoding {code}; save it as plain PCM or floats")
    width, rest = divmod(frame, channels or 1)
    if not channels or rest or bits > 8 * width or (code, width) not in SAMPLE_TYPES:
        raise InputError(
            f"is not a whole WAV file: it has {channels} channels of {bits} bits in {frame} bytes"
        )
    return channels, rate_hz, np.dtype(order + SAMPLE_TYPES[code, width]), width


def _chunks(stream: BinaryIO, order: str, position: int, size: int) -> Iterator[tuple[bytes, int]]:
    """Yield each chunk's name and length from ``position`` on, with the stream at its content."""
    for _ in range(MAX_CHUNKS):
        if position + 8 > size:
            return
        stream.seek(position)
        name, length = struct.unpack(f"{order}4sI", stream.read(8))
        yield name, length
        position += 8 + length + length % 2


def _is_metadata(stream: BinaryIO, order: str, position: int, size: int) -> bool:
    """Whether the file has metadata at ``position``. Warn if it is a second recording instead."""
    if position > size + 1:
        return False
    stream.seek(position)
    if (start := stream.read(8)).startswith(WAV_SIGNATURES):
        log.warning("%s: a second WAV file from byte %d on is not read", stream.name, position)
        return True
    if len(start) < 8 or start.startswith(MUSIC_TAGS):
        return True
    name, length = next(_chunks(stream, order, position, size))
    return name.replace(b" ", b"").isalnum() and position + 8 + length <= size


def open_raw(
    path: Path, channels: int, raw_type: str, header_bytes: int, layout: str | None, is_iq: bool
) -> ChannelGroup:
    """Describe a file of plain samples, and refuse one that does not look like its description.

    ``layout`` is "interleaved" or "sequential". None means interleaved, unless the samples show
    otherwise. With ``is_iq``, real numbers come in pairs of I and Q, which count as two channels.
    """
    dtype = _sample_type(raw_type)
    parts = 2 if is_iq and dtype.kind != "c" else 1
    size = path.stat().st_size - header_bytes
    samples, rest = divmod(size, channels * parts * dtype.itemsize)
    if header_bytes < 0 or size <= 0 or rest:
        raise InputError(
            f"after a header of {header_bytes:,} bytes, {size:,} are left, which is no whole "
            f"number of {raw_type} samples on {channels} {plural(channels, 'channel')}"
        )
    pieces = _excerpts(path, header_bytes, size, channels)
    if other := _likelier_type(pieces, dtype):
        raise InputError(f"its samples look like {other}, and not {raw_type}; check raw_type")
    if layout is None and parts == 1 and _looks_sequential(pieces.view(dtype), channels):
        raise InputError(
            "its channels look stored one after another; give raw_layout sequential, or "
            "interleaved if you are sure"
        )
    shape, axes = (samples, channels, parts), "scq"
    if layout == "sequential":
        shape, axes = (channels, samples, parts), "csq"
    return group_of(str(path), FileArray(path, header_bytes, shape, dtype, dtype.itemsize), axes)


def _sample_type(name: str) -> np.dtype[Any]:
    """Return the NumPy type of this name, which must leave no doubt about its size."""
    try:
        dtype = np.dtype(name)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "iufc":
        raise InputError(f"raw_type {name!r} is no type such as int16, uint8, float32 or >i2")
    if isinstance(name, str) and not SIZED_NAME.fullmatch(name):
        sized = {"f": "float32 or float64", "c": "complex64 or complex128"}
        choices = sized.get(dtype.kind, "int16, int32 or uint8")
        raise InputError(f"raw_type {name!r} has no size; say {choices}")
    return dtype


def _excerpts(path: Path, offset: int, size: int, channels: int) -> Bytes:
    """Read evenly spaced pieces of a file, each whole samples of any type; (pieces, bytes)."""
    unit = 32 * channels  # the widest type has 32 bytes
    length = min(max(EXCERPT_BYTES // unit, 1), size // unit)  # in units
    count = min(size // unit // max(length, 1), EXCERPTS)
    starts = np.linspace(0, size // unit - length, count).astype(np.int64) * unit + offset
    pieces = [np.fromfile(path, np.uint8, length * unit, offset=int(start)) for start in starts]
    return np.array(pieces, np.uint8).reshape(count, length * unit)


def _likelier_type(pieces: Bytes, stated: np.dtype[Any]) -> str | None:
    """Return the name of a type that describes these bytes far better than the stated one.

    Read as the right type, voltages cluster round one value, and take fewer bits to describe than
    they are stored in. Read as a wrong one, their low bytes land in high places and look random.
    """
    real = np.empty(0, stated).real.dtype
    if pieces.size < EXCERPT_BYTES or real.itemsize > 8:
        return None
    words = pieces.view(np.uint64).ravel()
    words = words[words != 0]  # gaps say nothing of the type
    stride = len(words) // MAX_WORDS | 1  # odd, so that it does not keep meeting one channel
    data = words[::stride].copy()
    values = data.view(real)
    if len(words) < MIN_WORDS or np.isin(values, [values.min(), values.max()]).mean() > MAX_CLIPPED:
        return None
    costs = {name: _information_share(data.view(name)) for name in COMMON_TYPES}
    best = min(costs, key=costs.__getitem__)
    return best if costs[best] < _information_share(values) - MIN_SAVING else None


def _looks_sequential(pieces: Samples, channels: int) -> bool:
    """Whether values (pieces, count) follow each other in time, and do not take turns by channel.

    Within one channel, the correlation of two values depends on their distance alone. Among
    interleaved channels it also depends on which channel the first belongs to.
    """
    if channels < 3 or pieces.size < EXCERPT_BYTES:
        return False
    with np.errstate(all="ignore"):  # values that are not finite are refused later
        values = pieces.astype(complex if pieces.dtype.kind == "c" else float)
        frames = values.reshape(len(values), -1, channels)
        frames -= frames.mean(axis=1, keepdims=True)  # each channel's offset; this changes values
        first = values[:, :-channels].conj() / np.mean(np.abs(values) ** 2)
        products = (first * values[:, lag : lag - channels] for lag in range(1, channels)[:MAX_LAG])
        by_channel = np.array([each.reshape(-1, channels).mean(axis=0) for each in products])
        with_lag = by_channel.mean(axis=1).std()
        with_channel = np.sqrt(by_channel.var(axis=1).mean() + 1 / values.size)
    return bool(with_lag > MIN_SIGNIFICANCE * with_channel)


def _information_share(values: Samples) -> float:
    """Estimate the bits needed to describe the values, as a share of the bits that store them.

    That is the entropy of a Laplace distribution of their spread, in steps of their precision. Low
    bits that are zero in every value cost nothing.
    """
    bits = 8 * values.itemsize
    used = int(np.bitwise_or.reduce(values.view(f"{values.dtype.str[0]}u{values.itemsize}")))
    unused_bits = (used & -used).bit_length() - 1 if used else 0  # those below the lowest one set
    with np.errstate(all="ignore"):
        numbers = values.astype(float)
        spread = np.abs(numbers - np.median(numbers)).mean()
        log_step = 0.0
        if values.dtype.kind == "f":
            sizes = np.maximum(np.abs(numbers), spread / 100)
            log_step = np.log2(sizes).mean() - np.finfo(values.dtype).nmant - 0.5
        needed = np.log2(2 * np.e * spread) - log_step
    return float(max(min(np.nan_to_num(needed, nan=bits), bits) - unused_bits, 0)) / bits
