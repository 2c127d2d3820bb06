"""Constant policies.

They size a plan's program, are the least that its answer must beat, and start it if all else fails.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from epicontrol.language.clock import every
from epicontrol.language.expression.tree import stem
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions, Description, bounds_of
from epicontrol.problems.free_end import HORIZON
from epicontrol.problems.policy import conformed, step_bounds
from epicontrol.solving.check import Checker, Outcome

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
    count, shares = len(description.controls), _shares(description, seed)
    outcomes = list(map(checker.glances([_constant(description, share) for share in shares]), range(len(shares))))
    best, outcome = min(tried := list(zip(shares, outcomes, strict=True)), key=lambda pair: pair[1].rank)
    cheaper = [share for share, other in tried if other.cost < outcome.cost]
    if cheaper and not outcome.violation and HORIZON not in description.controls:  # A free end starts at that edge.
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


def constant_policies(description: Description, seed: int) -> list[Decisions]:
    """A few that span the controls' ranges."""
    return [_constant(description, share) for share in _shares(description, seed, (0, 0.25, 0.5, 0.75, 1))]


def _shares(description: Description, seed: int, levels: Sequence[float] = LEVELS) -> list[np.ndarray]:
    """Of each control's range: all alike, each alone, and some at random."""
    count = len(description.controls)
    shares = [np.full(count, level) for level in (levels if count <= FEW else FEWER_LEVELS)]
    if count > 1:
        draws = np.random.default_rng(seed).random((4 * count if count <= FEW else 0, count))
        shares += [*(own for own in _alone(list(description.controls)) if not own.all()), *draws]
    return shares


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
        values = np.full(len(values), np.clip(level, lower.max(), upper.min())) if name in description.held else values
        policy[name] = Steps.of(edges[:-1], conformed(form, edges, values, lower, upper) if form else values)
    return Decisions(policy=policy)


def inside(description: Description, decisions: Decisions) -> Decisions:
    policy = {}
    for name, (lower, upper) in bounds_of(description.controls).items():
        steps, margin = decisions.policy[name], INSIDE * (upper - lower)
        policy[name] = Steps.of(steps.times, steps.values.clip(lower + margin, upper - margin / 10))
    return Decisions(policy=policy)
