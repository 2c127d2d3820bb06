"""Where a plan's optimiser starts: simple policies, and coarse solves from them."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from epicontrol.language.clock import every
from epicontrol.language.expression.tree import stem
from epicontrol.language.steps import Steps
from epicontrol.nlp.layout import has_corners
from epicontrol.nlp.solve import NlpResult
from epicontrol.problems.description import Decisions, Description, bounds_of
from epicontrol.problems.policy import conformed, step_bounds
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.check import ROUGH, Checker, Outcome
from epicontrol.solving.meshing import first_mesh, rough_mesh, speeds_along
from epicontrol.solving.optimiser import Optimiser

log = logging.getLogger("epicontrol")


LEVELS = (0, 0.01, *np.linspace(0, 1, 9)[1:])
HALVINGS = 5
FEWER_LEVELS, FEWER_HALVINGS = (0, 0.01, 0.25, 0.5, 0.75, 1), 3
FEW = 8
"""With more controls than this, runs are slow and no constant policy is near the optimum, so fewer are tried."""
INSIDE = 0.01
"""How far inside its range a control starts. On a bound, it may have no gradient and its effects no size."""


def ranked_constants(checker: Checker, seed: int) -> list[Outcome]:
    """Constant policies, best first: those within the limits by cost, then the others by violation."""
    description = checker.description
    count = len(description.controls)
    shares = [np.full(count, level) for level in (LEVELS if count <= FEW else FEWER_LEVELS)]
    if count > 1:
        draws = np.random.default_rng(seed).random((4 * count if count <= FEW else 0, count))
        shares += [*(own for own in _alone(list(description.controls)) if not own.all()), *draws]
    outcomes = list(map(checker.glances([_constant(description, share) for share in shares]), range(len(shares))))
    best, outcome = min(tried := list(zip(shares, outcomes, strict=True)), key=lambda pair: pair[1].rank)
    cheaper = [share for share, other in tried if other.cost < outcome.cost]
    if cheaper and not outcome.violation:
        beyond = min(cheaper, key=lambda share: float(np.linalg.norm(share - best)))
        outcomes += _towards(checker, best, beyond, HALVINGS if count <= FEW else FEWER_HALVINGS)
    idle = {name: description.system.inputs[name] for name in description.controls}
    bound_to_act = any(
        form.held or (form.max_change and form.before != form.idle) for form in description.forms.values()
    )
    if not bound_to_act and all(
        low <= idle[name].values[0] <= high for name, (low, high) in bounds_of(description.controls).items()
    ):
        outcomes.insert(0, checker.glance(Decisions(policy=idle)))
    return sorted(outcomes, key=lambda outcome: outcome.rank)


def _towards(checker: Checker, holding: np.ndarray, beyond: np.ndarray, halvings: int) -> Iterator[Outcome]:
    """By bisection, since the best constant lies where a limit starts to bind."""
    low, high = 0, 2**halvings
    glance = checker.glances([_constant(checker.description, each) for each in np.linspace(holding, beyond, high + 1)])
    for _ in range(halvings):
        yield (outcome := glance(middle := (low + high) // 2))
        low, high = (low, middle) if outcome.violation else (middle, high)


def _alone(controls: list[str]) -> np.ndarray:
    """Each control in full and the rest at their least. Among many, a control's strata go together."""
    if len(controls) <= FEW:
        return np.eye(len(controls))
    stems = np.array([stem(name) for name in controls])
    return np.asarray(np.unique(stems)[:, None] == stems, dtype=float)


def starting_policies(description: Description, best: Decisions) -> list[Decisions]:
    """The best constant policy; then a weak one if that is strong, or the reverse; then two more."""
    controls = bounds_of(description.controls).items()
    strong = np.mean([best.policy[name].values.max() > low + 0.2 * (high - low) for name, (low, high) in controls])
    shares = (0.1, 1, 0.5) if strong >= 0.5 else (0.9, 0.5, 0.1)
    others = [_constant(description, np.full(len(controls), share)) for share in shares]
    return [inside(description, decisions) for decisions in (best, *others)]


def best_burst(checker: Checker) -> Decisions:
    """The best single spell at a bound, idle otherwise: a start for when no constant effort pays."""
    description = checker.description
    edges = np.linspace(description.start, description.end, 17)
    idle = {name: description.system.inputs[name] for name in description.controls}
    bursts = []
    for side, length in product((0, 1), (1, 2, 4, 8)):
        levels = {
            name: [bounds[side], idle[name].values[0]] for name, bounds in bounds_of(description.controls).items()
        }
        if any(level != rest for level, rest in levels.values()):
            for span in zip(edges, edges[length:], strict=False):
                bursts.append(Decisions(policy={name: idle[name].then(Steps.of(span, levels[name])) for name in idle}))
    best = min(bursts, key=lambda burst: checker.glance(burst).rank, default=Decisions(policy=idle))
    return inside(description, best)


def _constant(description: Description, shares: np.ndarray) -> Decisions:
    """Held at those shares of the controls' ranges, as far as moving bounds and `max_change` allow."""
    lowest, highest = np.transpose(list(bounds_of(description.controls).values()))
    levels = dict(zip(description.controls, (1 - shares) * lowest + shares * highest, strict=True))
    if not description.forms and not any(map(description.is_bound, description.limits)):
        return Decisions(policy={name: Steps.constant(level) for name, level in levels.items()})
    edges = every(description.step, description.start, description.end) if description.step else description.breaks()
    policy = {}
    for (name, level), lower, upper in zip(levels.items(), *step_bounds(description, edges), strict=True):
        values, form = np.clip(level, lower, upper), description.forms.get(name)
        policy[name] = Steps.of(edges[:-1], conformed(form, edges, values, lower, upper) if form else values)
    return Decisions(policy=policy)


def inside(description: Description, decisions: Decisions) -> Decisions:
    policy = {}
    for name, (lower, upper) in bounds_of(description.controls).items():
        steps, margin = decisions.policy[name], INSIDE * (upper - lower)
        policy[name] = Steps.of(steps.times, steps.values.clip(lower + margin, upper - margin / 10))
    return Decisions(policy=policy)


STEPS, FOLDS = 25, 2
"""A coarse policy has this many steps, or more if infections could grow by so many powers of e in one."""
ALIKE = 0.02
"""Policies that are within this share of each control's range, on average, lead to the same optimum."""


class CoarseStart(NamedTuple):
    """`fine` is the mesh on which to go on from where the coarse solve paused; None if that ran to its end."""

    decisions: Decisions
    fine: Mesh | None


def coarse_start(optimiser: Optimiser, starts: Sequence[Decisions]) -> CoarseStart | None:
    """The best coarse policy that any of `starts` leads to, if that is worth finding and one converges."""
    # An extension is written for the real mesh, and a start that breaks a limit takes too long to mend.
    if optimiser.backend.extend:
        return None
    description, glancing = optimiser.description, Checker(optimiser.description, ROUGH)
    holding = [outcome for start in starts if (outcome := glancing.glance(start)).holds]
    pauses = not optimiser.method.single and not has_corners(description)
    if not holding or (len(holding) < len(starts) and not pauses):
        return None
    speeds = speeds_along(description, run := holding[0].run)
    coarse = _coarse(description, growth=speeds.growth if pauses else 0)
    mesh = rough_mesh(coarse, speeds, optimiser.method)
    fine = first_mesh(description, run, optimiser.method, speeds) if pauses else None
    if not mesh or (fine and len(holding) == 1 and 2 * mesh.intervals > fine.intervals):
        return None
    log.info("Trying coarse plans")
    rough = replace(optimiser, checker=Checker(coarse, ROUGH), backend=replace(optimiser.backend, name="casadi"))
    stop = "midway" if pauses else "optimum"
    found = (rough.with_ipopt(stop=stop).rough(outcome.decisions, mesh) for outcome in holding)
    if not (solutions := [solution for solution in found if solution]):
        return None
    costs = [solution.cost for solution in solutions]
    if pauses and _differ(description, solutions):
        # The barrier adds more to the cost of one optimum than to another's, so they are compared without it.
        onward = replace(rough, warm=True).with_ipopt(origin="midway")
        costs = [(onward.rough(solution.decisions, mesh) or solution).cost for solution in solutions]
    enough = min(costs) + optimiser.accuracy.margin(min(costs))
    return CoarseStart(
        next(each for each, cost in zip(solutions, costs, strict=True) if cost <= enough).decisions, fine
    )


def _coarse(description: Description, growth: float) -> Description:
    span = description.end - description.start
    step = span / max(STEPS, span * growth / FOLDS)
    step = description.step * math.ceil(step / description.step) if description.step else step
    longer = step / (description.step or step)
    forms = {n: replace(f, max_change=f.max_change * longer) for n, f in description.forms.items() if f.max_change}
    return replace(description, step=step, forms=forms, system=replace(description.system, euler=None))


def _differ(description: Description, solutions: Sequence[NlpResult]) -> bool:
    return any(
        np.ptp([each.decisions.policy[name].values for each in solutions], axis=0).mean() > ALIKE * (upper - lower)
        for name, (lower, upper) in bounds_of(description.controls).items()
    )
