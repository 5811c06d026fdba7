"""Opening a recording as one channel of samples for each antenna, whatever its format."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from math import isclose
from pathlib import Path
from typing import Any

import numpy as np

from noncoplanar.errors import InputError, error_context, suggestion
from noncoplanar.io.columns import words
from noncoplanar.io.files import BYTE_ORDER_MARKS, GZIP, ZIP
from noncoplanar.io.hdf5 import is_hdf5, open_hdf5
from noncoplanar.io.oscilloscopes import open_oscilloscope_csv
from noncoplanar.io.recording_formats import (
    NPY_SIGNATURE,
    WAV_SIGNATURES,
    ChannelGroup,
    Samples,
    as_complex,
    group_of,
    guess_axes,
    open_npy,
    open_raw,
    open_wav,
)
from noncoplanar.wording import counted

log = logging.getLogger(__name__)

UNUSED = "-"  # stands for a channel that has no antenna

SAME_RATE = 1e-6  # a rate from a column of times is no more exact than this

RAW_LAYOUTS = ("interleaved", "sequential")


@dataclass(frozen=True)
class RecordingOptions:
    """What the user says about how a recording is stored and wired; see ``correlate``."""

    raw_type: str | None = None
    raw_layout: str | None = None
    header_bytes: int = 0
    dataset: Sequence[str] | str = ()
    channels: Sequence[str] | str = ()
    invert: Sequence[str] | str = ()
    centre_hz: float | None = None

    def __post_init__(self) -> None:
        for name in ("header_bytes", "raw_layout"):
            if getattr(self, name) and not self.raw_type:
                raise InputError(f"{name} is for raw files; give their raw_type too")
        if self.raw_layout not in (None, *RAW_LAYOUTS):
            raise InputError(f"raw_layout is {' or '.join(RAW_LAYOUTS)}, not {self.raw_layout!r}")


def open_recording(
    waveforms: Any, antennas: Sequence[str], options: RecordingOptions
) -> "Recording":
    """Open a file, a list of files, an array of samples, or a list of channels as a recording."""
    wired_to = _listed_names(options.channels, antennas, "channels")
    inverted = _listed_names(options.invert, antennas, "invert")
    channels = len(wired_to or antennas)
    given = [waveforms] if isinstance(waveforms, str | os.PathLike) else waveforms
    if isinstance(given, list | tuple) and given and isinstance(given[0], str | os.PathLike):
        paths = list(map(Path, given))
        if len({os.path.realpath(path) for path in paths}) < len(paths):
            raise InputError(f"{paths[0]}, ...: a file is named twice; each antenna needs its own")
        groups = [group for path in paths for group in _open(path, len(paths), channels, options)]
    else:
        groups = list(_groups_in_memory(given, channels))
    recording = Recording(groups, antennas, wired_to, inverted)
    if recording.is_complex != (options.centre_hz is not None):
        cause = "is complex, so it needs" if recording.is_complex else "is real, so it takes no"
        raise InputError(f"{recording.name}: {cause} centre_hz")
    return recording


class Recording:
    """The channels of several groups, checked to belong together, in the order of ``antennas``.

    ``wired_to`` names the antenna of each channel in file order; without it, the channels' labels
    or their order decide. ``inverted`` names the antennas whose polarity is reversed.
    """

    def __init__(
        self,
        groups: Sequence[ChannelGroup],
        antennas: Sequence[str],
        wired_to: Sequence[str] = (),
        inverted: Sequence[str] = (),
    ) -> None:
        self._groups, first = groups, groups[0]
        self.name = f"{first.name}, ..." if len(groups) > 1 else first.name
        self._stated_rate_hz = _check_alike(groups)
        #: A triggered recording's number of captures, and None for a continuous one.
        self.captures = first.captures
        #: The samples in one capture, or in the whole of a continuous recording.
        self.samples, self.extent = first.samples, first.extent
        self.total_samples = self.samples * (1 if self.captures is None else self.captures)
        self.is_complex = first.dtype.kind == "c"
        self.findings = [finding for group in groups for finding in group.findings]
        if not self.total_samples:
            raise InputError(f"{self.name}: has {self.extent}, so it is empty")

        channels = sum(group.channels for group in groups)
        has = f"{self.name}: has {counted(channels, 'channel')}"
        if wired_to and channels != len(wired_to):
            raise InputError(f"{has}, but channels lists {len(wired_to)}")
        if not wired_to and channels != len(antennas):
            cause = f"{has}, but the array has {len(antennas)} antennas"
            hint = f"; list them with channels, and write {UNUSED} for a spare one"
            raise InputError(cause + hint if channels > len(antennas) else cause)
        places = [(group, index) for group in groups for index in range(group.channels)]
        wired_to = wired_to or antennas_by_label([_label(*place) for place in places], antennas)
        if missing := [name for name in antennas if name not in wired_to]:
            raise InputError(f"channels: does not say which channel is {missing[0]}")
        self._order = [wired_to.index(name) for name in antennas]
        #: For each antenna: where its channel is stored, and −1 if it must be inverted or else 1.
        self.sources = [_describe(*places[index]) for index in self._order]
        self.signs = [-1 if name in inverted else 1 for name in antennas]
        told = {name: f"{name} (inverted)" for name in inverted} | {UNUSED: "not used"}
        #: A sentence that says which channel went to which antenna.
        self.wiring = ", ".join(
            f"{_describe(group, index, with_file=not index)} is {told.get(name, name)}"
            for (group, index), name in zip(places, wired_to, strict=True)
        )

    def rate_hz(self, given: float | None) -> float:
        """Return the sample rate: the given one, or else the one that the files state."""
        stated = self._stated_rate_hz
        if (rate := stated if given is None else given) is None:
            raise InputError(f"{self.name}: does not state its sample rate; give sample_rate_hz")
        if stated and not isclose(stated, rate, rel_tol=SAME_RATE):
            log.warning("%s: states %g Hz, but is read at %g Hz", self.name, stated, rate)
        return rate

    def read(self, start: int, stop: int) -> list[Samples]:
        """Return each antenna's samples from ``start`` up to ``stop``, without their ``signs``.

        The samples of a triggered recording are counted through all captures, end to end.
        """
        rows = [row for group in self._groups for row in group.read(start, stop)]
        return [rows[index] for index in self._order]


def _check_alike(groups: Sequence[ChannelGroup]) -> float | None:
    """Refuse groups that differ in length, kind, rate or start. Return any rate that they state."""
    first = groups[0]
    timed = next((group for group in groups if group.rate_hz), first)
    started = next((group for group in groups if group.start_s is not None), first)
    for group in groups:
        if group.extent != first.extent:
            raise InputError(
                f"{group.name}: has {group.extent}, but {first.name} has {first.extent}; "
                "all channels must start together and be equally long"
            )
        if (group.dtype.kind == "c") != (first.dtype.kind == "c"):
            raise InputError(f"{group.name}: one of it and {first.name} is complex, and one real")
        if group.rate_hz and not isclose(group.rate_hz, timed.rate_hz or 0, rel_tol=SAME_RATE):
            raise InputError(f"{group.name}: has another sample rate than {timed.name}")
        if group.start_s is not None and (later := group.start_s - (started.start_s or 0)):
            log.warning(
                "%s: its times start %.4g ns after those of %s, and that is not corrected; "
                "if it is real, subtract it from that antenna's cable_delay_ns",
                *(group.name, float(later) * 1e9, started.name),
            )
    return timed.rate_hz


def _label(group: ChannelGroup, index: int) -> str:
    """Return the text that may name a channel's antenna: its own label, after its file's name."""
    own = group.labels[index] if group.labels else ""
    return f"{Path(group.name).stem} {own}" if group.channels == 1 else own


def _describe(group: ChannelGroup, index: int, with_file: bool = True) -> str:
    """Say where a channel is stored. Channels without a label are counted from 1."""
    if group.channels == 1:
        return group.name
    place = f"column {group.labels[index]}" if group.labels else f"channel {index + 1}"
    return f"{group.name}: {place}" if with_file else place


def _open(path: Path, files: int, channels: int, options: RecordingOptions) -> list[ChannelGroup]:
    """Open one of a recording's ``files``, which together hold ``channels``."""
    datasets = [options.dataset] if isinstance(options.dataset, str) else options.dataset
    expected = 1 if files * max(len(datasets), 1) == channels else channels
    is_iq = options.centre_hz is not None
    with error_context(path):
        start = _first_bytes(path)
        # With both options, a header that cannot be read is skipped like any other.
        signed = b"" if options.raw_type and options.header_bytes else start
        if is_hdf5(signed):
            return open_hdf5(path, datasets, expected)
        if signed.startswith(b"MATLAB"):
            raise InputError("is a MATLAB file older than 7.3; save it with -v7.3")
        if datasets:
            return open_hdf5(path, datasets, expected)
        if signed.startswith(NPY_SIGNATURE):
            return [open_npy(path, expected)]
        if signed.startswith(WAV_SIGNATURES):
            group = open_wav(path)
            return [as_complex(group) if is_iq else group]
        if options.raw_type:
            held = channels if files == 1 else 1
            group = open_raw(
                path, held, options.raw_type, options.header_bytes, options.raw_layout, is_iq
            )
            return [as_complex(group) if is_iq else group]
        if start.startswith(ZIP):
            raise InputError("is an archive or a container; save its samples as .npy")
        if b"\0" in start and not start.startswith((GZIP, *BYTE_ORDER_MARKS)):
            raise InputError(
                "is not .npy, WAV, HDF5 or CSV; for raw samples, give raw_type, as int16"
            )
    return [open_oscilloscope_csv(path)]


def _first_bytes(path: Path) -> bytes:
    """Return the start of a regular file."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("is not a regular file, and a recording is read twice")
        with path.open("rb") as stream:
            return stream.read(4096)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _groups_in_memory(values: Any, channels: int) -> Iterator[ChannelGroup]:
    """Yield a group for an array of samples, or one for each item in a list of single channels."""
    named = {"waveforms": values}
    is_list = isinstance(values, list | tuple) and len(values) == channels
    if is_list and np.squeeze(values[0]).ndim <= 1:
        named = {f"waveforms[{index}]": row for index, row in enumerate(values)}
    for name, item in named.items():
        with error_context(name):
            try:
                array = np.asarray(item)
            except ValueError:
                raise InputError("its parts differ in length") from None
            yield group_of(name, array, guess_axes(array.shape, channels))


def _listed_names(given: Sequence[str] | str, antennas: Sequence[str], option: str) -> list[str]:
    """Return the antennas, or ``UNUSED``, that a user listed with spaces or with commas."""
    known = {name.casefold(): name for name in [UNUSED, *antennas]}
    items = [given] if isinstance(given, str) else map(str, given)
    parts: list[str] = []
    for item in items:  # a name may itself have a comma
        parts += [item.strip()] if item.casefold() in known else map(str.strip, item.split(","))
    for part in parts:
        if part.casefold() not in known:
            raise InputError(f"{option}: the array has no {part!r}{suggestion(part, antennas)}")
    names = [known[part.casefold()] for part in parts]
    if twice := [name for name in antennas if names.count(name) > 1]:
        raise InputError(f"{option}: names {twice[0]} twice")
    return names


def antennas_by_label(labels: Sequence[str], antennas: Sequence[str]) -> list[str]:
    """Return each channel's antenna: by name if the labels allow it, and otherwise in order.

    A label is a channel's file name or column heading. It names an antenna if it contains that name
    as whole words, as ``flash3_A1`` does A1. Every label must name a different one.
    """
    split = [_plain_words(label) for label in labels]
    head = _shared_start(split)
    tail = _shared_start([label[head:][::-1] for label in split])
    named = []
    for label in split:
        # Only a name that reaches the words in which the labels differ can tell them apart.
        found = [name for name in antennas if _spells(label, name, head, len(label) - tail)]
        named.append(max(found, key=len, default=""))
    if sorted(named) == sorted(antennas):
        if named != list(antennas):
            log.warning("the channels are matched to the antennas by name, and not taken in order")
        return named
    numbers = [[int(n) for n in re.findall(r"\d+", label)] for label in labels]
    if numbers != sorted(numbers):
        log.warning(
            "the channels are taken in order, which is not the order of their numbers; if that is "
            "wrong, reorder them or give channels"
        )
    return list(antennas)


def _spells(label: list[str], name: str, start: int, stop: int) -> bool:
    """Whether a label's words spell a name, with at least one of those from start up to stop."""
    own = _plain_words(name)
    return any(label[at : at + len(own)] == own and at + len(own) > start for at in range(stop))


def _shared_start(labels: Sequence[list[str]]) -> int:
    """Return the number of words with which all these labels start alike."""
    return len(list(takewhile(lambda each: len(set(each)) == 1, zip(*labels, strict=False))))


def _plain_words(text: str) -> list[str]:
    """Split a name into lower-case words and numbers, so that ``CH-01`` equals ``ch1``."""
    return [word.lstrip("0") or "0" if word.isdigit() else word for word in words(text)]
