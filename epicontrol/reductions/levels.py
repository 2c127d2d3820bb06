"""Plans in which some control has levels: by enumeration where that is cheap, and otherwise by branch and bound."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from epicontrol.methods.direct import Shooting
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.policy import Schedules, schedules_of
from epicontrol.reductions import enumeration
from epicontrol.reductions.batch import Batch
from epicontrol.reductions.enumeration import improved, rounded
from epicontrol.reductions.shapes import completed, judged
from epicontrol.reductions.windows import Window, decisions_of
from epicontrol.solving import optimum
from epicontrol.solving.check import Checker
from epicontrol.solving.effort import Effort
from epicontrol.solving.meshing import TooLarge, first_mesh, halved
from epicontrol.solving.settings import Settings
from epicontrol.solving.solution import Proposal, doubt

log = logging.getLogger("epicontrol")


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
            values = [*form.levels, *[form.idle] * bool(resting)]
            controls[name] = (min(values), max(values))
    return replace(description, controls=controls, forms=forms)


def search(description: Description, settings: Settings, effort: Effort, start: Decisions | None) -> Proposal | None:
    """`start` is the relaxed plan, or one that is thought to be good."""
    schedules = schedules_of(description, [name for name, form in description.searched.items() if not form.window])
    if not all(own.counts()[-1] for own in schedules.values()):
        return None
    start = start or optimum.prepare(relaxed(description), settings, effort)[1][0]
    blocks = placed(description, start)
    tries = rounded(schedules, Decisions(policy={**start.policy, **decisions_of(description, blocks).policy}))
    if len(schedules) == len(description.controls):
        with suppress(TooLarge):
            batch = Batch(description, Checker(description).glance(start).run)
            if enumeration.is_small(batch, schedules):
                return enumeration.enumerate_all(batch, schedules, effort)
            log.info("Editing rounded schedules")
            tries = improved(batch, schedules, start, settings.seed)
    starts = {name: block.start for name, block in blocks.items()}
    first = next(filter(None, (completed(description, own, starts, settings, effort) for own in tries)), None)
    return _branch(description, schedules, start, first, settings, effort)


def _branch(
    description: Description,
    schedules: Mapping[str, Schedules],
    start: Decisions,
    best: Proposal | None,
    settings: Settings,
    effort: Effort,
) -> Proposal | None:
    """A schedule that meets the limits on the mesh may break them between its points. Then a finer mesh is tried."""
    optimiser = optimum.prepare(relaxed(description), settings, effort)[0]
    method = optimiser.fallback or (Shooting(kind="multiple") if optimiser.method.single else optimiser.method)
    mesh = first_mesh(description, optimiser.checker.glance(start).run, method)
    work = mesh.intervals * description.system.function().n_instructions() * len(description.system.states)
    nodes = int(np.clip(NODE_WORK / work, FEWEST_NODES, MOST_NODES))
    cutoff = best.outcome.cost - optimiser.accuracy.margin(best.outcome.cost) if best else np.inf
    for _ in range(MESHES):
        log.info("Branching, through at most %d nodes", nodes)
        attempt = optimiser.attempt(start, mesh)
        attempt = replace(attempt, size=max(attempt.size, abs(cutoff) if best else 0), corner=0.01)
        found = optimiser.backend.branch(description, attempt, schedules, nodes, cutoff)
        effort.iterations += found.iterations
        if not found.decisions:
            break
        if other := completed(description, found.decisions, found.starts, settings, effort):
            best = other if not best or other.outcome.cost < best.outcome.cost else best
            break
        mesh, found = halved(mesh), replace(found, finished=False)
    effort.method = method
    ending = f"ended with branches still open, after at most {nodes} nodes"
    if found.finished:
        ending = "left no branch open, but its bounds are only local"
    return best and judged(best, "bonmin", doubt(f"Bonmin's branch and bound {ending}"))
