"""How complete a table's newest rows are, learnt from how its earlier versions were revised."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.table import Data
from epicontrol.errors import InputError
from epicontrol.language.clock import Clock

VERSIONS, ROWS = 60, 30
"""How many of the latest versions are read, and how many of the newest rows of each."""
MEMORY = 15
"""The versions over which one's say falls by a factor of e."""
FAR = 2.5
"""A revision counts for no more than this many times the usual departure, as one may be a change of definition."""
SETTLED = 0.005


def with_recent_revisions(data: Data) -> Data:
    """With no more of its earlier versions than `completeness` reads, and no final counts."""
    earlier = tuple(version.since(version.rows[-ROWS:][0]) for version in data.earlier[-VERSIONS:])
    return replace(data, earlier=earlier, final=None)


def completeness(data: Data, name: str, clock: Clock, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """For the rows that are still being revised, newest first: each one's expected share of its final count, and the
    standard deviation of that share's logarithm.

    It is the chain ladder. A row's age is the time from it to its version. From the oldest age down, the counts at an
    age are set against the same rows' newest counts, which are themselves scaled up if they are still young.
    """
    if not (found := list(_revisions(with_recent_revisions(data), name, clock, spacing))):
        return np.empty(0), np.empty(0)
    ages, later_ages, then, now, say = np.concatenate(found, axis=1)
    shares, doubts = np.ones(int(later_ages.max()) + 1), np.zeros(int(later_ages.max()) + 1)
    for age in np.unique(ages)[::-1]:
        own, later = ages == age, later_ages[ages == age].astype(int)
        shares[int(age)], doubts[int(age)] = _share(then[own], now[own] / shares[later], say[own])
    newest = _ages(data, clock, spacing)[::-1].astype(int).clip(int(ages.min()), len(shares) - 1)
    count = np.flatnonzero(np.abs(np.log(shares[newest])) + doubts[newest] > SETTLED).max(initial=-1) + 1
    return shares[newest[:count]], doubts[newest[:count]]


def stray_version_warnings(data: Data, name: str, clock: Clock) -> Iterator[str]:
    """A mistyped date of a report makes a version of its own, and the rows before it then seem to be finished."""
    if len(versions := data.versions[-9:]) < 5:
        return
    with suppress(InputError):  # An earlier version may have a bad cell.
        gaps = np.diff([clock.time(own.as_of) for own in versions])
        counts = [
            dict(zip(own.rows[-ROWS:], np.nan_to_num(own.unsmoothed(name))[-ROWS:], strict=True)) for own in versions
        ]
        added = [sum(count - old.get(when, 0) for when, count in new.items()) for old, new in pairwise(counts)]
        if gaps[-1] > 1.5 * np.median(gaps) and abs(added[-1]) < 0.1 * np.median(added):
            last, before = (text(own.as_of) for own in versions[:-3:-1])
            yield (
                f"The newest version, of {last}, comes long after that of {before} and adds next to nothing to {name}. "
                f"If that {data.as_of_column} is mistyped, correct it: unfinished rows now pass for finished, which "
                "lowers Rt and the forecast."
            )


def _ages(version: Data, clock: Clock, spacing: float) -> np.ndarray:
    """Those of its last rows, in whole rows."""
    times = np.array([clock.time(when) for when in version.rows[-ROWS:]])
    return np.floor((clock.time(version.as_of) - times) / spacing + 0.1).clip(0)


def _revisions(data: Data, name: str, clock: Clock, spacing: float) -> Iterator[np.ndarray]:
    """For each earlier version's rows: their ages then and now, their counts then and now, and the version's say."""
    newest = dict(zip(data.rows, data.unsmoothed(name), strict=True))
    for back, version in enumerate(data.earlier[::-1]):
        with suppress(InputError):  # An earlier version may have a bad cell.
            ages, then = _ages(version, clock, spacing), version.unsmoothed(name)
            later = _ages(replace(version, as_of=data.as_of), clock, spacing)
            now = np.array([newest.get(when, np.nan) for when in version.rows])
            if (kept := (then >= 0) & (now > 0) & (later > ages)).any():
                yield np.array([ages, later, then, now, np.full(len(now), np.exp(-back / MEMORY))])[:, kept]


def _share(then: np.ndarray, final: np.ndarray, say: np.ndarray) -> tuple[float, float]:
    """A mean of the ratios, in which small counts weigh less, and its doubt for one more row."""
    ratios, weights = then / final, say * final / (final + 50)
    middle = np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")
    reach = FAR * np.average(np.abs(ratios - middle), weights=weights)
    ratios = ratios.clip(middle - reach, middle + reach)
    share, count = np.average(ratios, weights=weights), weights.sum() ** 2 / (weights @ weights)
    # One more revision is imagined, which departs by half of what is missing: a few can agree by chance.
    variance = (count * np.average((ratios - share) ** 2, weights=weights) + ((1 - share) / 2) ** 2 / count) / count
    # A departure from 1 that its own standard error could explain is mostly not believed.
    share = max(1 + (share - 1) ** 3 / ((share - 1) ** 2 + 2 * variance / count + 1e-300), 1e-3)
    thinning = np.average(max(1 - share, 0) * share / final, weights=weights)  # The count's own noise holds this.
    return float(share), float(np.sqrt(max(variance - thinning, 0) + variance / count) / share)
