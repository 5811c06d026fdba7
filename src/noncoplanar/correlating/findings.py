"""What ``correlate`` finds out about a recording and its receiver, and the words for it."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from math import ceil

import numpy as np

from noncoplanar.correlating.channels import ChannelStatistics
from noncoplanar.correlating.parameters import CorrelatorParameters
from noncoplanar.findings import Effect, Finding
from noncoplanar.model.types import Floats, Ints
from noncoplanar.wording import counted, short_list

MAX_CARRIERS_NAMED = 6
# Why a window with a signal gives no row.
LEFT_OUT = {
    "interference": "of interference, which reaches all channels at the same sample",
    "gap": "at a gap",
    "ambiguous": "with an ambiguous peak",
}


class ChannelFault(Enum):
    """Why a channel cannot be used."""

    CONSTANT = "is dead: it never changes"
    UNCORRELATED = "is dead: it shares no signal with the others"
    REVERSED = "has reversed polarity"


def wiring(description: str) -> Finding:
    """Say which channel went to which antenna."""
    return Finding("wiring", Effect.INFORMS, description)


def faulty_channel(name: str, fault: ChannelFault) -> Finding:
    """Warn that an antenna's channel was left out."""
    message, place = f"channel {name} {fault.value}; going on without it", {"antennas": [name]}
    if fault is ChannelFault.REVERSED:
        return Finding("reversed_channel", Effect.WARNS, message, place, remedy={"invert": [name]})
    return Finding("dead_channel", Effect.WARNS, message, place)


def too_few_channels(faults: Mapping[str, ChannelFault], left: int, is_complex: bool) -> Finding:
    """Refute a recording in which these faults leave fewer than three channels."""
    message = "; ".join(f"channel {name} {fault.value}" for name, fault in faults.items())
    message += f". That leaves {left} channels, and three are needed"
    remedy: dict[str, object] = {}
    if reversed_names := [name for name in faults if faults[name] is ChannelFault.REVERSED]:
        message += ". Name a reversed one in invert"
        remedy["invert"] = reversed_names
        if is_complex:
            message += ", or check centre_hz"
            remedy["centre_hz"] = None
    place, size = {"antennas": list(faults)}, {"channels_left": left}
    return Finding("too_few_channels", Effect.REFUTES, message, place, size, remedy)


def opposite_polarity(first: str, second: str) -> Finding:
    """Refute a recording in which it cannot be told which of two channels is the reversed one."""
    message = (
        f"channels {first} and {second} have opposite polarity, and no majority shows which is "
        "right; negate the reversed channels"
    )
    place = {"antennas": [first, second]}
    return Finding("opposite_polarity", Effect.REFUTES, message, place, remedy={"invert": None})


def wrong_band(agreement: float, is_complex: bool) -> Finding:
    """Refute the stated frequencies. ``agreement`` is 1 if they are right, and near 0 if not."""
    option, cause = "band_hz", "band_hz must be the true frequencies, also in a higher Nyquist zone"
    if is_complex:
        option, cause = "centre_hz", "check centre_hz, and that I and Q are not swapped"
    message = f"phase delay and group delay disagree at these frequencies; {cause}"
    size = {"agreement": agreement}
    return Finding("wrong_band", Effect.REFUTES, message, size=size, remedy={option: None})


def source_at_zenith() -> Finding:
    """Warn that signals without delays were kept."""
    message = (
        "nearly all signals reach every channel at the same sample; they are confined to the "
        "band, so they are taken for a source at the zenith, but interference could do the same"
    )
    return Finding("source_at_zenith", Effect.WARNS, message)


def gaps_and_clipping(
    statistics: ChannelStatistics, names: Sequence[str], used: Ints, samples: int
) -> Iterator[Finding]:
    """Warn of gaps in the ``used`` channels, and of each channel that clips."""
    if gaps := {names[i]: statistics.gaps[i] for i in used if len(statistics.gaps[i])}:
        starts, stops = max(gaps.values(), key=lambda each: np.diff(each).sum()).T
        count = 1 + int(np.sum(starts[1:] > stops[:-1]))  # one gap may span chunks of the scan
        share = (stops - starts).sum() / samples
        message = (
            f"the samples of {short_list(gaps)} stay at one value in up to {counted(count, 'gap')}"
            f", or {share:.2%} of the time; no delay is measured there"
        )
        size = {"gaps": count, "share_of_time": share}
        yield Finding("gaps", Effect.WARNS, message, {"antennas": list(gaps)}, size)
    for name, count in zip(names, statistics.clipped_counts, strict=True):
        if count:
            message = (
                f"channel {name} clips: it is at its limits in {counted(count, 'sample')} "
                f"({count / samples:.2%}), and σ is widened there"
            )
            size = {"samples": count, "share_of_time": count / samples}
            yield Finding("clipping", Effect.WARNS, message, {"antennas": [name]}, size)


def steady_lines(removed_hz: Floats, too_many: bool) -> Iterator[Finding]:
    """Warn of the carriers that were removed, or that there were too many to remove."""
    if len(removed_hz):
        listed = ", ".join(f"{frequency:.4g}" for frequency in removed_hz[:MAX_CARRIERS_NAMED])
        message = f"removed a steady carrier at {listed} Hz"
        if len(removed_hz) > MAX_CARRIERS_NAMED:
            message += f" and {len(removed_hz) - MAX_CARRIERS_NAMED} more"
        place, size = {"frequencies_hz": removed_hz.tolist()}, {"carriers": len(removed_hz)}
        yield Finding("carriers", Effect.WARNS, message, place, size)
    if too_many:
        message = "the band is crowded with steady lines; they are taken as signal, and not removed"
        yield Finding("crowded_band", Effect.WARNS, message)


def window_counts(
    counts: Counter[str], min_coherence: float, parameters: CorrelatorParameters
) -> Iterator[Finding]:
    """Say how many windows gave a row, why the others did not, and whether rows are independent.

    ``counts`` has the keys of LEFT_OUT, and "windows", "rows" and "pulses".
    """
    windows, rows, pulses = counts["windows"], counts["rows"], counts["pulses"]
    left_out = {why: counts[why] for why in LEFT_OUT}
    noise = windows - rows - sum(left_out.values())
    causes = [f"{noise:,} of noise alone (coherence under {min_coherence:.2f})"]
    causes += [f"{count:,} {LEFT_OUT[why]}" for why, count in left_out.items() if count]
    message = f"{windows:,} windows: {rows:,} with a signal; left out {', '.join(causes)}"
    size = {"windows": windows, "signal": rows, "noise": noise, **left_out}
    yield Finding("windows", Effect.INFORMS, message, size=size)
    if pulses:
        message = f"kept the best window of {'each of ' * (pulses > 1)}{counted(pulses, 'pulse')}"
        yield Finding("pulses", Effect.INFORMS, message, size={"pulses": pulses})
    elif rows and parameters.hop < parameters.window:
        size = {"rows_per_pulse": ceil(parameters.window / parameters.hop)}
        message = (
            "windows overlap, so rows are not independent sources: one pulse can give "
            f"{size['rows_per_pulse']} rows that share their errors; one_per_pulse keeps the best"
        )
        remedy = {"one_per_pulse": True}
        yield Finding("overlapping_windows", Effect.INFORMS, message, size=size, remedy=remedy)
