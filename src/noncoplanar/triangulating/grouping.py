"""Joining linked events into sources, and finding the matches that cannot be trusted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from noncoplanar.errors import error_context
from noncoplanar.model.types import Bools, Ints
from noncoplanar.triangulating.checks import CheckedRun, both_titles
from noncoplanar.triangulating.matching import (
    KEY_BASE,
    MAX_CHI2,
    Links,
    PairModel,
    PairResiduals,
    StationPair,
    find_links,
    one_to_one,
    pair_keys,
)
from noncoplanar.triangulating.position_fit import (
    ABSENT,
    BLOCK_SOURCES,
    FittedSources,
    SourceStatus,
    fit_positions,
)
from noncoplanar.triangulating.run_fit import MAX_EVENTS, evenly
from noncoplanar.triangulating.stations import StationEvents

MEMBER_BONUS = 1e6  # beyond any cost, so that an event joins the group that more stations saw

ALTERNATIVE_COST = 4.6  # an alternative match counts unless the odds against it are over 10 to 1
ELSEWHERE_CHI2 = 16.3  # its source is elsewhere if it lies outside the 99.9% ellipsoid
# A segment of this many matches is crowded if more than this share of them is ambiguous. Beyond it,
# under 85% of the others' 90% ellipsoids may hold. A run shorter than SHORTEST counts as that long.
SEGMENT, MAX_AMBIGUOUS, SHORTEST = 200, 0.08, 40

# A match is broad if its pulses' own times have a σ above this, which no lone short pulse has.
# Broad matches are blends if they miss with this many times the stated variance, which would leave
# under 80% inside their ellipsoids. A false alarm costs only them, so its risk need not be tiny.
BROAD_NS, BLEND_VARIANCE, BLEND_RISK = 50, 1.4, 0.01

# A cell of the sky has interference if it has this many events, and under this share is matched.
CELL_RAD, MIN_EVENTS, MAX_MATCHED = np.radians(1.0), 50, 0.1

PairLinks = Mapping[tuple[int, int], Links]  # by the indices of the two stations


@dataclass(frozen=True)
class Matches:
    """The ``groups`` of events (sources, stations), and the status that each has as a match.

    For each station's events, ``linked`` says which have a possible partner, and ``timely`` which
    have any event of another station close enough in time.
    """

    groups: Ints
    statuses: Ints
    linked: list[Bools]
    timely: list[Bools]


def match_events(run: CheckedRun) -> Matches:
    """Group the events through the trusted pairs of stations, and what is left through all."""
    stations, links = run.events, {}
    linked = [np.zeros(len(events), bool) for events in stations]
    timely = [np.zeros(len(events), bool) for events in stations]
    for (i, j), pair in run.pairs.items():
        with error_context(both_titles(run.tables, (i, j))):
            links[i, j] = found = find_links(pair, run.verdicts[i, j].model)
        linked[i][found.first] = linked[j][found.second] = True
        timely[i] |= pair.has_neighbour()
        timely[j] |= pair.swapped().has_neighbour()
    trusted = {key: links[key] for key in run.trusted}
    groups = _group_events([np.ones(len(events), bool) for events in stations], trusted)
    groups = groups[~_is_splinter(stations, groups, links, len(groups))]
    statuses = _statuses(run, groups, trusted)
    if len(trusted) < len(links):
        free = [~is_member(groups[:, k], len(events)) for k, events in enumerate(stations)]
        rest = _group_events(free, links)
        is_splinter = _is_splinter(stations, np.r_[groups, rest], links, len(groups))
        rest = rest[~is_splinter[len(groups) :]]
        suspect = np.minimum(_statuses(run, rest, links), SourceStatus.suspect_run)
        groups, statuses = np.concatenate([groups, rest]), np.concatenate([statuses, suspect])
    return Matches(groups, statuses, linked, timely)


def is_member(members: Ints, events: int) -> Bools:
    """Whether each of a station's ``events`` is among the ``members``."""
    return _owners(members, events) != ABSENT


def _owners(members: Ints, events: int) -> Ints:
    """For each of a station's ``events``, its index in ``members``, or ABSENT."""
    found = np.full(events + 1, ABSENT)  # the last place takes the members that are ABSENT
    found[members] = np.arange(len(members))
    return found[:-1]


def _group_events(free: Sequence[Bools], links: PairLinks) -> Ints:
    """Return the groups of two or more events, as their indices (groups, stations).

    ``free`` says which events of each station may be used. The stations join in turn. An event can
    join a group if it is linked to every member whose pair of stations is in ``links``. Otherwise
    it starts a group of its own.
    """
    groups = np.empty((0, len(free)), np.intp)
    for station, is_free in enumerate(free):
        earlier = [first for first, second in links if second == station]
        offers = [(np.empty(0, np.intp), np.empty(0))]
        for first in earlier:
            found = links[first, station]
            group = _owners(groups[:, first], len(free[first]))[found.first]
            usable = (group != ABSENT) & is_free[found.second]
            offers.append((pair_keys(group, found.second)[usable], found.cost[usable]))
        keys, costs = map(np.concatenate, zip(*offers, strict=True))
        keys, offer, counts = np.unique(keys, return_inverse=True, return_counts=True)
        group, event = np.divmod(keys, KEY_BASE)
        cost = np.bincount(offer, costs - MEMBER_BONUS)
        fits = counts == (groups[:, earlier] != ABSENT).sum(axis=1)[group]
        group, event = group[fits], event[fits]
        chosen = one_to_one(group, event, cost[fits])
        groups[group[chosen], station] = event[chosen]

        alone = np.flatnonzero(is_free & ~is_member(groups[:, station], len(is_free)))
        added = np.full((len(alone), len(free)), ABSENT)
        added[:, station] = alone
        groups = np.concatenate([groups, added])
    return groups[(groups != ABSENT).sum(axis=1) >= 2]


def _is_splinter(
    stations: Sequence[StationEvents], groups: Ints, links: PairLinks, trusted: int
) -> Bools:
    """Whether each group only repeats the source of a better one.

    Among many stations, an event with a large error may fail its link to one member of its source's
    group, and two such events can then pair up. So a group is a splinter of another if the two have
    no station in common, and most of its events are linked to some member of the other.
    The first ``trusted`` groups are better than the rest, and then a larger group is the better.
    """
    seen = groups != ABSENT
    sizes, masks = (
        seen.sum(axis=1),
        seen @ (1 << np.arange(len(stations))),
    )  # a bit for each station
    owners = [_owners(groups[:, k], len(events)) for k, events in enumerate(stations)]
    ties = [np.empty((0, 3), np.intp)]  # a group, another, and the first's station that is linked
    for (i, j), found in links.items():
        one, other = owners[i][found.first], owners[j][found.second]
        grouped = (one != ABSENT) & (other != ABSENT)
        one, other = one[grouped], other[grouped]
        apart = masks[one] & masks[other] == 0
        one, other = one[apart], other[apart]
        ties += [np.c_[one, other, np.full_like(one, i)], np.c_[other, one, np.full_like(one, j)]]
    each_station_once = np.unique(np.concatenate(ties), axis=0)
    tied, linked_events = np.unique(each_station_once[:, :2], axis=0, return_counts=True)
    own, other = tied.T
    ranks = np.argsort(np.lexsort((-sizes, np.arange(len(groups)) >= trusted)))
    return is_member(
        own[(ranks[own] > ranks[other]) & (linked_events > sizes[own] / 2)], len(groups)
    )


def _statuses(run: CheckedRun, groups: Ints, links: PairLinks) -> Ints:
    """The status that each group has as a match, whatever its source's position."""
    ambiguous = np.ones(len(groups), bool)  # unless two of its stations' match has no alternative
    blended = np.ones(len(groups), bool)  # unless two of its stations' match is no blend
    for (i, j), found in links.items():
        link = found.find(groups[:, i], groups[:, j])
        first, second = groups[link >= 0, i], groups[link >= 0, j]
        blended[link >= 0] &= _is_blend(run.pairs[i, j], run.verdicts[i, j].model, first, second)
        ambiguous[link >= 0] &= _has_alternative(run.pairs[i, j], found, link[link >= 0])
    suspect = np.zeros(len(groups), bool)
    for flash in run.refuted_flashes:
        suspect |= flash.contains(groups)
    failures = {
        SourceStatus.ambiguous: ambiguous,
        SourceStatus.crowded: _is_crowded(run.events, groups, ambiguous) | blended,
        SourceStatus.interference: _is_interference(run.events, groups),
        SourceStatus.suspect_run: suspect,
    }
    return np.select(list(failures.values()), list(failures), SourceStatus.ok)


def _has_alternative(pair: StationPair, links: Links, chosen: Ints) -> Bools:
    """Whether each ``chosen`` link shares an event with a likely link whose source is elsewhere.

    That alternative may take its other event from a second match. The two events that are left over
    then pair up if they are linked, and otherwise that match is lost. Its cost includes this.
    """
    # For each link, the chosen link that has its first event, and that which has its second.
    padded = np.append(chosen, ABSENT)
    of_first = padded[_owners(links.first[chosen], len(pair.first))[links.first]]
    of_second = padded[_owners(links.second[chosen], len(pair.second))[links.second]]
    left_over = links.find(links.first[of_second], links.second[of_first])

    def sources(indices: Ints) -> FittedSources:
        groups = np.c_[links.first[indices], links.second[indices]]
        return fit_positions([pair.first, pair.second], groups, pair.sigma_time_ns, pair.speed_m_ns)

    doubtful = np.zeros(len(links.cost), bool)
    for match, robbed in ((of_first, of_second), (of_second, of_first)):
        lost = MAX_CHI2 - links.chi2[robbed]
        replaced = links.cost[left_over] - links.cost[robbed]
        loss = np.where(left_over >= 0, np.minimum(lost, replaced), lost)
        extra = links.cost - links.cost[match] + np.where(robbed == ABSENT, 0, loss)
        likely = np.flatnonzero((match != ABSENT) & (match != robbed) & (extra < ALTERNATIVE_COST))
        for start in range(0, len(likely), BLOCK_SOURCES):
            alternatives = likely[start : start + BLOCK_SOURCES]
            own = sources(match[alternatives])
            apart = sources(alternatives).positions_m - own.positions_m
            is_elsewhere = np.einsum("ni,nij,nj->n", apart, own.information, apart) > ELSEWHERE_CHI2
            doubtful[match[alternatives[is_elsewhere]]] = True
    return doubtful[chosen]


def _is_crowded(stations: Sequence[StationEvents], groups: Ints, ambiguous: Bools) -> Bools:
    """Whether each group lies in a segment of the run in which many matches are ambiguous.

    There, an event whose true partner was missed often finds a false one, with no alternative.
    """
    times_ns = np.zeros(len(groups), np.int64)
    for events, members in zip(stations, groups.T, strict=True):
        times_ns[members != ABSENT] = events.times_ns[members[members != ABSENT]]
    order, length = np.argsort(times_ns, kind="stable"), min(SEGMENT, len(groups))
    counts = np.r_[0, np.cumsum(ambiguous[order])]
    starts = np.clip(np.argsort(order) - length // 2, 0, len(groups) - length)
    return counts[starts + length] - counts[starts] > MAX_AMBIGUOUS * max(length, SHORTEST)


def _is_blend(pair: StationPair, model: PairModel, first: Ints, second: Ints) -> Bools:
    """Whether each match is broad in time, in a run whose broad matches scatter more than stated.

    Where pulses often share a window, a row's direction lies between theirs, and its time has a
    large σ. One source's continuous emission has that too, but its rays meet as well as any.
    """
    is_broad = pair.own_time_variances(first, second) > (BROAD_NS / pair.sigma_time_ns) ** 2
    if not len(tested := evenly(np.flatnonzero(is_broad), MAX_EVENTS)):
        return is_broad
    pairs = PairResiduals(pair, first[tested], second[tested])
    chi2 = model.departures(pairs)[:, 0] ** 2 / model.spread(pairs)[:, 0, 0]
    return is_broad & (chi2.mean() > BLEND_VARIANCE and chdtrc(len(chi2), chi2.sum()) < BLEND_RISK)


def _is_interference(stations: Sequence[StationEvents], groups: Ints) -> Bools:
    """Whether all of a group's events come from busy directions whose events rarely match.

    Two such directions can cross. Their pairs by chance then pile up there, like a real source.
    """
    found = np.ones(len(groups), bool)
    for events, members in zip(stations, groups.T, strict=True):
        # A cell's three indices, each under 60 in size, make one number.
        cubes = np.rint(events.directions / CELL_RAD).astype(int) @ [1, 1000, 10**6]
        _, cell, counts = np.unique(cubes, return_inverse=True, return_counts=True)
        matched = np.bincount(cell, is_member(members, len(events)))
        is_steady = (counts >= MIN_EVENTS) & (matched < MAX_MATCHED * counts)
        seen = members != ABSENT
        found[seen] &= is_steady[cell[members[seen]]]
    return found
