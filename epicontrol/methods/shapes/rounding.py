"""Schedules for branch and bound to beat: roundings of a smooth plan, and what small edits make of those."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epicontrol.methods.shapes.batch import Batch
from epicontrol.methods.shapes.blocks import Block
from epicontrol.methods.shapes.enumeration import ranked
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.schedules import Schedules

GAINS = (1, 2, 8, 100, 0)
"""What a smooth plan's efforts are multiplied by. Plain rounding often loses a small effort that a limit needs."""
PARENTS, CHILDREN, ROUNDS, PATIENCE = 32, 1024, 80, 15
MOST_WORK = 5e9


def rounded(schedules: Mapping[str, Schedules], smooth: Decisions) -> list[Decisions]:
    """The other controls stay as they are."""
    found = [_decisions(schedules, policy).policy for policy in _roundings(schedules, smooth)]
    return [Decisions(policy={**smooth.policy, **policy}) for policy in found]


def placed(description: Description, smooth: Decisions) -> dict[str, Block]:
    """Each window over the steps in which a smooth plan does the most, at their mean or the nearest of its levels."""
    blocks, edges = {}, description.edges
    for name, form in description.searched.items():
        if form.window:
            values, starts = smooth.policy[name].at(edges[:-1]), form.starts(edges)
            means = [values[replace(form, span=(start, start + form.window)).acts(edges)].mean() for start in starts]
            best = int(np.abs(np.subtract(means, form.idle)).argmax())
            blocks[name] = Block(float(starts[best]), form.nearest(means[best]))
    return blocks


def improved(batch: Batch, schedules: Mapping[str, Schedules], smooth: Decisions, seed: int) -> list[Decisions]:
    """The best that come of setting a few steps to one level, over and over. Every control must have levels."""
    rng, stalled = np.random.default_rng(seed), 0
    pool = _roundings(schedules, smooth)
    cost, worst = batch.simulate(pool)
    children = int(np.clip(MOST_WORK / ROUNDS / batch.work.sum(), 128, CHILDREN))
    for _ in range(int(min(ROUNDS, 1 + MOST_WORK / children / batch.work.sum()))):
        wanted, leader = pool[rng.integers(len(pool), size=children)], pool[ranked(cost, worst)[0]]
        for chance in (1, 0.7, 0.3):
            _edit(wanted, schedules, rng, chance)
        fresh = np.unique(_following(schedules, wanted), axis=0)
        cost, worst = np.hstack([(cost, worst), batch.simulate(fresh)])
        pool, distinct = np.unique(np.concatenate([pool, fresh]), axis=0, return_index=True)
        kept = ranked(cost[distinct], worst[distinct])[:PARENTS]
        pool, cost, worst = pool[kept], cost[distinct][kept], worst[distinct][kept]
        if (stalled := (stalled + 1) * np.array_equal(pool[0], leader)) == PATIENCE:
            break
    return [_decisions(schedules, policy) for policy in pool]


def _roundings(schedules: Mapping[str, Schedules], smooth: Decisions) -> np.ndarray:
    """Its axes, like those of all the arrays here, are the policy, the step and the control."""
    idle = np.array([own.form.idle for own in schedules.values()])
    efforts = np.transpose([smooth.policy[name].at(own.edges[:-1]) for name, own in schedules.items()]) - idle
    found = _following(schedules, np.array([idle + gain * efforts for gain in GAINS]))
    return found[np.sort(np.unique(found, axis=0, return_index=True)[1])]


def _following(schedules: Mapping[str, Schedules], wanted: np.ndarray) -> np.ndarray:
    return np.stack([own.values[own.following(wanted[..., i])] for i, own in enumerate(schedules.values())], axis=-1)


def _edit(policies: np.ndarray, schedules: Mapping[str, Schedules], rng: np.random.Generator, chance: float) -> None:
    """Half of the edits fall where a level changes, and so lengthen, shorten or shift a spell."""
    count, steps = policies.shape[:2]
    columns = np.where(rng.random(count) < chance, rng.integers(len(schedules), size=count), -1)
    for column, own in enumerate(schedules.values()):
        values, lengths = policies[..., column], rng.geometric(rng.choice([0.8, 0.3], count))
        changes = (np.diff(values, prepend=own.form.idle) != 0) * (rng.random((count, 1)) < 0.5)
        first = (changes + rng.random((count, steps))).argmax(axis=1) - lengths * rng.integers(2, size=count)
        offsets = np.arange(steps) - first[:, None]
        edited = (offsets >= 0) & (offsets < lengths[:, None]) & (columns == column)[:, None]
        np.copyto(values, rng.choice(own.values, (count, 1)), where=edited)


def _decisions(schedules: Mapping[str, Schedules], policy: np.ndarray) -> Decisions:
    columns = zip(schedules.items(), policy.T, strict=True)
    return Decisions(policy={name: own.steps(np.searchsorted(own.values, values)) for (name, own), values in columns})
