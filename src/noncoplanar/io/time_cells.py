"""The former name of Times, until its callers have moved to times_as_text and time_span."""

from noncoplanar.io.times import Nanoseconds, Times, time_span, times_as_text


class TimeCells(Times):
    def span(self) -> str:
        return time_span(self.times_ns, self.is_utc)

    def as_text(self, times_ns: Nanoseconds, decimals: int) -> list[str]:
        return times_as_text(times_ns, self.is_utc, decimals)
