"""Plans in which some control has levels: by enumeration where that is cheap, and otherwise by branch and bound."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol.errors import Check, SolveError
from epicontrol.problems.description import TOLERANCE, Decisions, Description, Variable
from epicontrol.problems.policy import Schedules, schedules_of
from epicontrol.reductions.shapes import completed, found_by, searched, simulated
from epicontrol.reductions.windows import Window, decisions_of
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving import optimum
from epicontrol.solving.batch import Batch
from epicontrol.solving.check import Checker, Outcome
from epicontrol.solving.meshing import MULTIPLE_SHOOTING, TooLarge, first_mesh
from epicontrol.solving.method import Context, Effort, Solve
from epicontrol.solving.refine import Candidate, Checked, refine
from epicontrol.solving.solution import Solution, doubt

log = logging.getLogger("epicontrol")


class Levels:
    """Some control may take only certain values."""

    def applies(self, description: Description, context: Context) -> bool:
        return any(form.levels and not form.window for form in description.forms.values())

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        return searched(_search, description, context)


class Relaxation:
    """Solves first with any value between the levels allowed. That starts the search, and bounds its answer."""

    def applies(self, description: Description, context: Context) -> bool:
        return Levels().applies(description, context)

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        log.info("Solving with any value between the levels allowed")
        smooth = None
        with suppress(SolveError):
            smooth = inner(relaxed(description), context.apart())
        if smooth is None or smooth.infeasible:
            return inner(description, context)
        found = inner(description, replace(context, start=smooth.outcome.decisions, guesses=()))
        margin = 1e-4 * abs(found.cost)
        # A relaxation that costs more than the plan was only a poor local optimum, and says nothing.
        if found.infeasible or smooth.cost > found.cost + margin:
            return found
        found = found.reporting(relaxation=description.stated(min(smooth.cost, found.cost)))
        if found.optimal or not (smooth.optimal and smooth.cost >= found.cost - margin and found.outcome.holds):
            return found
        detail = "The plan is as good as a local optimum that may take any value between the levels."
        return found.judged(Check("Optimum", True, detail))


MOST_WORK, MOST_NUMBERS = 1e10, 3e7
"""Arithmetic operations, and numbers held at once, if no schedule could be dropped early."""
MOST_CHECKED = 200
MET, ALIKE = 1e-5, 1e-6
"""What fixed steps can tell apart: in a limit's excess, and between costs."""


def beginnings(schedules: Mapping[str, Schedules]) -> np.ndarray:
    """How many there are after each step, for all the controls together."""
    with np.errstate(over="ignore"):
        return np.asarray(np.prod([own.counts() for own in schedules.values()], axis=0))


def is_small(batch: Batch, schedules: Mapping[str, Schedules]) -> bool:
    counts = beginnings(schedules)
    return bool(
        counts[-1] * (batch.first.size + 3 * len(schedules)) <= MOST_NUMBERS and counts @ batch.work <= MOST_WORK
    )


def enumerate_all(batch: Batch, schedules: Mapping[str, Schedules], effort: Effort) -> Solution | None:
    effort.iterations += int(beginnings(schedules)[-1])
    log.info("Trying all %s schedules", count := f"{beginnings(schedules)[-1]:,.0f}")
    best, sure = _best_leaf(_Tree(batch, schedules), Checker(batch.description))
    if not best or not (found := simulated(batch.description, best)):
        return None
    detail = f"All {count} schedules of this shape were tried, and none within the limits is better."
    if not sure:
        close = f"more came close than the {MOST_CHECKED} that were checked"
        detail = f"This may not be the best: of {count} schedules, {close}."
    return found_by("enumeration", batch.description, found.judged(Check("Optimum", sure, detail)))


def ranked(cost: np.ndarray, worst: np.ndarray) -> np.ndarray:
    """The runs within the limits by cost, and among equals by their margin; then the others by their excess."""
    with np.errstate(all="ignore"):
        level = np.nan_to_num(np.sign(cost) * np.round(np.log(np.abs(cost)) / ALIKE))
    broken = np.where(worst > TOLERANCE, worst, TOLERANCE * (worst > MET))
    return np.lexsort((worst, level, np.sign(cost), broken))


class _Tree:
    """`cost` and `worst` are those of its leaves. A branch ends where it breaks a limit over time."""

    def __init__(self, batch: Batch, schedules: Mapping[str, Schedules]) -> None:
        self._schedules, self._layers = schedules, list[tuple[np.ndarray, np.ndarray]]()
        rows, states = batch.first, np.zeros((1, len(schedules)), np.int32)
        for step in range(len(batch.work)):
            parents, picks = np.arange(len(rows), dtype=np.int32), np.zeros(states.shape, np.int8)
            for column, own in enumerate(schedules.values()):
                before, pick = np.nonzero(own.moves[step][states[:, column]] >= 0)
                parents, states, picks = parents[before], states[before], picks[before]
                states[:, column], picks[:, column] = own.moves[step][states[:, column], pick], pick
            controls = np.column_stack([own.values[picks[:, i]] for i, own in enumerate(schedules.values())])
            rows = batch.advance(rows[parents], controls, step)
            alive = rows[:, -1] <= TOLERANCE
            rows, states, controls = rows[alive], states[alive], controls[alive]
            self._layers.append((parents[alive], picks[alive]))
            if not len(rows):
                break
        cost, worst = batch.results(rows, controls)
        self._leaves = np.flatnonzero(worst <= TOLERANCE)
        self.cost, self.worst = cost[self._leaves], worst[self._leaves]

    def decisions(self, leaf: int) -> Decisions:
        node, path = self._leaves[leaf], []
        for parents, picks in reversed(self._layers):
            path.append(picks[node])
            node = parents[node]
        columns = zip(self._schedules.items(), np.transpose(path[::-1]), strict=True)
        return Decisions(policy={name: own.steps(picks) for (name, own), picks in columns})


def _best_leaf(tree: _Tree, checker: Checker) -> tuple[Outcome | None, bool]:
    """The cheapest that passes the check, and whether every rival was ruled out.

    A peak that is read at the ends of intervals is too low, so the first in rank need not be the best.
    """
    best: Outcome | None = None
    checked, passed = 0, np.nan
    for leaf in ranked(tree.cost, tree.worst):
        if best and (tree.cost[leaf] >= best.cost - 10 * ALIKE * abs(best.cost) or tree.worst[leaf] > MET):
            break
        if abs(tree.cost[leaf] - passed) <= ALIKE * abs(passed):  # As with all that differ only after their peak.
            continue
        if (checked := checked + 1) > MOST_CHECKED:
            return best, False
        if (outcome := checker.check(tree.decisions(leaf))).holds and np.isfinite(outcome.cost):
            best = best if best and best.cost <= outcome.cost else outcome
            passed = tree.cost[leaf]
    return best, True


GAINS = (1, 2, 8, 100, 0)
"""What a smooth plan's efforts are multiplied by. Plain rounding often loses a small effort that a limit needs."""
PARENTS, CHILDREN, ROUNDS, PATIENCE = 32, 1024, 80, 15
MOST_EDITING = 5e9


def rounded(schedules: Mapping[str, Schedules], smooth: Decisions) -> list[Decisions]:
    """The other controls stay as they are."""
    found = [_decisions(schedules, policy).policy for policy in _roundings(schedules, smooth)]
    return [Decisions(policy={**smooth.policy, **policy}) for policy in found]


def improved(batch: Batch, schedules: Mapping[str, Schedules], smooth: Decisions, seed: int) -> list[Decisions]:
    """The best that come of setting a few steps to one level, over and over. Every control must have levels."""
    rng, stalled = np.random.default_rng(seed), 0
    pool = _roundings(schedules, smooth)
    cost, worst = batch.simulate(pool)
    children = int(np.clip(MOST_EDITING / ROUNDS / batch.work.sum(), 128, CHILDREN))
    for _ in range(int(min(ROUNDS, 1 + MOST_EDITING / children / batch.work.sum()))):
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


def placed(description: Description, smooth: Decisions) -> dict[str, Window]:
    """Each window over the steps in which a smooth plan does the most, at their mean or the nearest of its levels."""
    blocks, edges = {}, description.edges
    for name, form in description.searched.items():
        if form.window:
            values, starts = smooth.policy[name].at(edges[:-1]), form.starts(edges)
            means = [values[replace(form, span=(start, start + form.window)).acts(edges)].mean() for start in starts]
            best = int(np.abs(np.subtract(means, form.idle)).argmax())
            blocks[name] = Window(float(starts[best]), form.nearest(means[best]))
    return blocks


MOST_NODES, FEWEST_NODES, NODE_WORK = 200, 10, 5e7
"""Bonmin's budget falls as the program grows: it is NODE_WORK over the intervals times the operations of the rates."""
MESHES = 3


def relaxed(description: Description) -> Description:
    """Each control with levels free to lie between them, and for any length of time. Each window is wide open."""
    controls, forms = dict(description.controls), dict(description.forms)
    for name, form in description.searched.items():
        forms[name] = replace(form, levels=(), window=None, duration=0, gap=0, owed=None)
        if form.levels:
            resting = form.window or form.span != (description.start, description.end)
            values = [*form.levels, *([form.idle] if resting else [])]
            controls[name] = Variable((min(values), max(values)))
    return replace(description, controls=controls, forms=forms)


def _search(description: Description, context: Context) -> Solution | None:
    schedules = schedules_of(description, [name for name, form in description.searched.items() if not form.window])
    if not all(own.counts()[-1] for own in schedules.values()):
        return None
    start = context.start or optimum.prepare(relaxed(description), context).starts[0]
    blocks = placed(description, start)
    tries = rounded(schedules, Decisions(policy={**start.policy, **decisions_of(description, blocks).policy}))
    if len(schedules) == len(description.controls):
        with suppress(TooLarge):
            batch = Batch(description, Checker(description).glance(start).run)
            if is_small(batch, schedules):
                return enumerate_all(batch, schedules, context.effort)
            log.info("Editing rounded schedules")
            tries = improved(batch, schedules, start, context.seed)
    starts = {name: block.start for name, block in blocks.items()}
    first = next(filter(None, (completed(description, own, starts, context) for own in tries)), None)
    return _branch(description, schedules, start, first, context)


def _branch(
    description: Description,
    schedules: Mapping[str, Schedules],
    start: Decisions,
    best: Solution | None,
    context: Context,
) -> Solution | None:
    """A schedule that meets the limits on the mesh may break them between its points. Then a finer mesh is tried."""
    optimiser = optimum.prepare(relaxed(description), context).optimiser
    method = optimiser.fallback or (MULTIPLE_SHOOTING if optimiser.method.single else optimiser.method)
    mesh = first_mesh(description, optimiser.checker.glance(start).run, method)
    work = mesh.intervals * description.system.operations * len(description.system.states)
    nodes = int(np.clip(NODE_WORK / work, FEWEST_NODES, MOST_NODES))
    cutoff = best.outcome.cost - optimiser.accuracy.margin(best.outcome.cost) if best else np.inf
    trees = []

    def branch(mesh: Mesh, _: Checked | None) -> Candidate | None:
        log.info("Branching, through at most %d nodes", nodes)
        attempt = optimiser.attempt(start, mesh)
        attempt = replace(attempt, size=max(attempt.size, abs(cutoff) if best else 0), corner=0.01)
        trees.append(tree := optimiser.backend.branch(description, attempt, schedules, nodes, cutoff))
        context.effort.iterations += tree.iterations
        return Candidate(tree.decisions, None) if tree.decisions else None

    other = None
    with suppress(TooLarge):
        for checked in refine(branch, Checker(description), mesh, optimiser.accuracy, MESHES, method):
            if other := completed(description, checked.candidate.decisions, trees[-1].starts, context):
                break
    context.effort.switch_to(method)
    ending = f"ended with branches still open, after at most {nodes} nodes"
    if trees[-1].finished and (other or not trees[-1].decisions):
        ending = "left no branch open, but its bounds are only local"
    found = min(filter(None, (best, other)), key=lambda own: own.cost, default=None)
    return found and found_by("bonmin", description, found.judged(doubt(f"Bonmin's branch and bound {ending}")))
