"""Joining matched events into sources, and finding the matches that cannot be trusted."""

from collections.abc import Mapping, Sequence

import numpy as np

from noncoplanar.model.types import Bools, Ints
from noncoplanar.triangulating.matching import MAX_CHI2, Links, StationPair, one_to_one
from noncoplanar.triangulating.position_fit import BLOCK_SOURCES, fit_positions
from noncoplanar.triangulating.stations import StationEvents

ABSENT = -1  # in place of an event's index, for a station that did not see the source
MEMBER_BONUS = 1e6  # beyond any cost, so that an event joins the group that more stations saw

RIVAL_COST = 4.6  # a rival counts unless the odds against it are over 10 to 1
ELSEWHERE_CHI2 = 16.3  # its source is elsewhere if it lies outside the 99.9% ellipsoid
# A stretch of this many matches is crowded if more than this share of them is ambiguous. Beyond it,
# under 85% of the others' 90% ellipsoids may hold. A run shorter than SHORTEST counts as that long.
STRETCH, MAX_AMBIGUOUS, SHORTEST = 200, 0.08, 40

# A cell of the sky has interference if it has this many events, and under this share is matched.
CELL_RAD, MIN_EVENTS, MAX_MATCHED = np.radians(1.0), 50, 0.1


def group_events(free: Sequence[Bools], links: Mapping[tuple[int, int], Links]) -> Ints:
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
            group = owners(groups[:, first], len(free[first]))[found.first]
            usable = (group != ABSENT) & is_free[found.second]
            offers.append(((group << 32 | found.second)[usable], found.cost[usable]))
        keys, costs = map(np.concatenate, zip(*offers, strict=True))
        keys, offer, counts = np.unique(keys, return_inverse=True, return_counts=True)
        group, event, cost = (
            keys >> 32,
            keys & (2**32 - 1),
            np.bincount(offer, costs - MEMBER_BONUS),
        )
        fits = counts == (groups[:, earlier] != ABSENT).sum(axis=1)[group]
        group, event = group[fits], event[fits]
        chosen = one_to_one(group, event, cost[fits])
        groups[group[chosen], station] = event[chosen]

        alone = np.flatnonzero(is_free & (owners(groups[:, station], len(is_free)) == ABSENT))
        added = np.full((len(alone), len(free)), ABSENT)
        added[:, station] = alone
        groups = np.concatenate([groups, added])
    return groups[(groups != ABSENT).sum(axis=1) >= 2]


def owners(members: Ints, events: int) -> Ints:
    """For each of a station's ``events``, its index in ``members``, or ABSENT."""
    found = np.full(events + 1, ABSENT)
    found[members] = np.arange(len(members))
    return found[:-1]


def ambiguous_groups(
    groups: Ints,
    pairs: Mapping[tuple[int, int], StationPair],
    links: Mapping[tuple[int, int], Links],
) -> Bools:
    """Whether each group is in doubt. It is not if any two of its stations' match has no rival."""
    doubtful = np.ones(len(groups), bool)
    for (i, j), found in links.items():
        link = found.find(groups[:, i], groups[:, j])
        doubtful[link >= 0] &= _has_rival(pairs[i, j], found, link[link >= 0])
    return doubtful


def crowded_groups(stations: Sequence[StationEvents], groups: Ints, ambiguous: Bools) -> Bools:
    """Whether each group lies in a stretch of time in which many matches are ambiguous.

    There, an event whose true partner was missed often finds a false one, which has no rival.
    """
    times_ns = np.zeros(len(groups), np.int64)
    for events, members in zip(stations, groups.T, strict=True):
        times_ns[members != ABSENT] = events.times_ns[members[members != ABSENT]]
    order, length = np.argsort(times_ns, kind="stable"), min(STRETCH, len(groups))
    counts = np.r_[0, np.cumsum(ambiguous[order])]
    starts = np.clip(np.argsort(order) - length // 2, 0, len(groups) - length)
    return counts[starts + length] - counts[starts] > MAX_AMBIGUOUS * max(length, SHORTEST)


def _has_rival(pair: StationPair, links: Links, chosen: Ints) -> Bools:
    """Whether each of the ``chosen`` links has a rival that shares one of its events.

    A rival may take its other event from a second match. The two events that are left over then
    pair up if they are linked, and otherwise that match is lost. The rival's cost includes this.
    """
    own = [
        np.append(chosen, ABSENT)[owners(members[chosen], len(events))[members]]
        for members, events in ((links.first, pair.first), (links.second, pair.second))
    ]
    swapped = links.find(links.first[own[1]], links.second[own[0]])
    doubtful = np.zeros(len(links.cost), bool)
    for match, robbed in (own, own[::-1]):
        loss = MAX_CHI2 - links.chi2[robbed]
        loss = np.where(
            swapped >= 0, np.minimum(loss, links.cost[swapped] - links.cost[robbed]), loss
        )
        extra = links.cost - links.cost[match] + np.where(robbed == ABSENT, 0, loss)
        rivals = np.flatnonzero((match != ABSENT) & (match != robbed) & (extra < RIVAL_COST))
        for block in np.split(rivals, range(BLOCK_SOURCES, len(rivals), BLOCK_SOURCES)):
            doubtful[match[block][_is_elsewhere(pair, links, match[block], block)]] = True
    return doubtful[chosen]


def _is_elsewhere(pair: StationPair, links: Links, matches: Ints, rivals: Ints) -> Bools:
    """Whether each rival has a source, and that lies clearly apart from its match's."""
    settings = pair.sigma_time_ns, pair.speed_m_ns
    match, rival = (
        fit_positions([pair.first, pair.second], np.c_[links.first[k], links.second[k]], *settings)
        for k in (matches, rivals)
    )
    apart = rival.positions_m - match.positions_m
    return np.einsum("ni,nij,nj->n", apart, match.information, apart) > ELSEWHERE_CHI2


def interfering_groups(stations: Sequence[StationEvents], groups: Ints) -> Bools:
    """Whether all of a group's events come from busy directions whose events rarely match.

    Two such directions can cross. Their pairs by chance then pile up there, like a real source.
    """
    found = np.ones(len(groups), bool)
    for events, members in zip(stations, groups.T, strict=True):
        cubes = np.rint(events.directions / CELL_RAD).astype(int) @ [1, 1000, 10**6]
        _, cell, counts = np.unique(cubes, return_inverse=True, return_counts=True)
        matched = np.bincount(cell, owners(members, len(events)) != ABSENT)
        is_steady = (counts >= MIN_EVENTS) & (matched < MAX_MATCHED * counts)
        found &= np.append(is_steady[cell], True)[members]
    return found
