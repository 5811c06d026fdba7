"""From the stations' tables to sources: check each pair of stations, match events, and fit."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from noncoplanar.errors import InputError, error_context
from noncoplanar.io.time_cells import TimeCells
from noncoplanar.model.types import Bools, Ints
from noncoplanar.triangulating.checks import check_run, refuted_flashes
from noncoplanar.triangulating.grouping import (
    ABSENT,
    ambiguous_groups,
    crowded_groups,
    group_events,
    interfering_groups,
    owners,
)
from noncoplanar.triangulating.matching import find_links
from noncoplanar.triangulating.options import MapOptions
from noncoplanar.triangulating.output import MapColumns, map_columns
from noncoplanar.triangulating.position_fit import BLOCK_SOURCES
from noncoplanar.triangulating.run_fit import common_time
from noncoplanar.triangulating.stations import (
    Network,
    Place,
    both_titles,
    counted,
    read_stations,
)

if TYPE_CHECKING:
    import pandas as pd

    Station = tuple[Place, str | os.PathLike[str] | pd.DataFrame]


@dataclass(frozen=True)
class Matches:
    """The ``groups`` of events (sources, stations), and which have each of four statuses."""

    groups: Ints
    ambiguous: Bools
    crowded: Bools
    interfering: Bools
    suspect: Bools


class Mapper:
    """Reads and matches the events of two or more stations. ``columns`` then fits the sources.

    ``run`` has the check of each pair of stations. For each station's events, ``linked`` says which
    have a possible partner, and ``timely`` which have any event of another close enough in time.
    """

    def __init__(self, stations: Sequence[Station], options: MapOptions) -> None:
        self.options, self.network = options, Network([place for place, _ in stations])
        offsets_ns, tables = options.offsets_ns(len(stations)), [table for _, table in stations]
        self.tables, self.time_axis = read_stations(
            self.network, tables, options.sigma_deg, offsets_ns
        )
        self.events = [table.events for table in self.tables]
        self.run = check_run(self.tables, options)
        if not any(common_time(pair).any() for pair in self.run.pairs.values()):
            raise self._no_common_time()
        self.refuted_flashes = list(refuted_flashes(self.run, offsets_ns))
        self.linked, self.timely = ([np.zeros(len(e), bool) for e in self.events] for _ in range(2))
        self.matches = self._match()

    def columns(self) -> MapColumns:
        """Fit every source, and return the result's columns in order of emission."""
        count = len(self.matches.groups)
        columns: MapColumns = {}
        for start in range(0, count or 1, BLOCK_SOURCES):
            block = slice(start, start + BLOCK_SOURCES)
            groups, *flags = (values[block] for values in vars(self.matches).values())
            for name, values in map_columns(
                self.network, self.events, groups, flags, self.options, self.run.sigma_time_ns
            ):
                if not start:
                    columns[name] = np.empty(count, values.dtype)
                columns[name][block] = values
        order = np.argsort(columns["time_ns"], kind="stable")
        for name in columns:
            columns[name] = columns[name][order]
        return columns

    def _match(self) -> Matches:
        """Group the events through the trusted pairs of stations, and what is left through all."""
        pairs, links = self.run.pairs, {}
        for (i, j), pair in pairs.items():
            with error_context(both_titles(self.tables, (i, j))):
                links[i, j] = found = find_links(pair, self.run.verdicts[i, j].model)
            self.linked[i][found.first] = self.linked[j][found.second] = True
            self.timely[i] |= pair.has_neighbour()
            self.timely[j] |= pair.swapped().has_neighbour()
        trusted = {key: links[key] for key in self.run.trusted}
        free, parts = [np.ones(len(events), bool) for events in self.events], []
        for used in (trusted, links)[: 1 + (len(trusted) < len(links))]:
            groups = group_events(free, used)
            free = [f & (owners(groups[:, k], len(f)) == ABSENT) for k, f in enumerate(free)]
            ambiguous = ambiguous_groups(groups, pairs, used)
            crowded = crowded_groups(self.events, groups, ambiguous)
            suspect = np.full(len(groups), used is links)
            for flash in self.refuted_flashes:
                suspect |= flash.contains(groups)
            interfering = interfering_groups(self.events, groups)
            parts.append((groups, ambiguous, crowded, interfering, suspect))
        return Matches(*map(np.concatenate, zip(*parts, strict=True)))

    def _no_common_time(self) -> InputError:
        """The error for a run in which no two stations have events at the same time."""
        empty = next((table for table in self.tables if not len(table.events)), None)
        if empty and sum(bool(len(events)) for events in self.events) < 2:
            return InputError(
                f"{empty.title}: has no usable event{counted(empty.skipped, '; it has ')}"
            )
        key = max(self.run.verdicts, key=lambda key: self.run.verdicts[key].found)
        spans = "; ".join(
            f"station {k + 1} covers {self.span(self.events[k].times_ns)}" for k in key
        )
        return InputError(
            f"{both_titles(self.tables, key)}: {self.run.verdicts[key].message}; {spans}"
        )

    def span(self, times: NDArray[np.int64]) -> str:
        """The first and last of these times in nanoseconds, in words."""
        return TimeCells(np.arange(len(times)), times, self.time_axis.is_utc).span()
