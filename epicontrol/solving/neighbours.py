"""The plans that lie near one in a scan, and what they predict of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epicontrol.language.steps import Steps
from epicontrol.model.system import System
from epicontrol.nlp.ipopt import Multipliers
from epicontrol.problems.description import Decisions, Description, bounds_of
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.check import Outcome, by_text
from epicontrol.solving.meshing import Discretisation
from epicontrol.solving.refine import Accuracy

JUMP = 3


@dataclass(frozen=True)
class Trail:
    """What an optimal plan leaves for its neighbours to start from.

    `run` is its check's at the mesh's points, and `constant` the best constant policy.

    `prices` holds each limit's bound, and the slope of the cost in it. The mesh is the one before any refinement: a
    finer one holds a cap more tightly, so a plan that began on it would be costlier than a single run's.
    """

    decisions: Decisions
    constant: Decisions
    cost: float
    prices: Mapping[str, tuple[float, float]]
    run: Run
    mesh: Mesh
    logarithms: bool
    multipliers: Multipliers
    accuracy: Accuracy
    method: Discretisation
    choice: str | None
    system: System
    frame: tuple[object, ...]
    unrivalled: bool = True
    """Whether its search found no other optimum that a change of the problem might soon make the best."""

    def promise(self, other: Outcome) -> float:
        """The cost that its prices predict under the other's limits. That is too low, if easing gains less and less."""
        bounds = {text: reading.bound for text, reading in by_text(other).items()}
        return self.cost + sum(slope * (bounds.get(text, own) - own) for text, (own, slope) in self.prices.items())

    def shares_runs_with(self, description: Description) -> bool:
        """Whether only limits or bounds differ, so that a policy has the same run and the same cost in both."""
        return self.frame == frame_of(description) and self.system == description.system


def frame_of(description: Description) -> tuple[object, ...]:
    """All of a plan's description, but for its system, that a policy's run and cost depend on."""
    return (
        description.step,
        description.breaks().tolist(),
        list(description.controls),
        description.objective,
        description.peaks,
    )


class Neighbour(NamedTuple):
    """The optimal plan where the scanned value is higher by `offset`."""

    offset: float
    trail: Trail


def branches(description: Description, near: Sequence[Neighbour]) -> list[list[Neighbour]]:
    """The neighbours, nearest first, on each family of local optima that comes next to the plan.

    A family ends where the policy changes far faster than in the gaps beside it. A blend across that is near neither.
    """
    line = sorted(near, key=lambda each: each.offset)
    times = line[0].trail.mesh.steps[:-1]
    policies = [
        [
            each.trail.decisions.policy[name].at(times) / (high - low or 1)
            for name, (low, high) in bounds_of(description.controls).items()
        ]
        for each in line
    ]
    paces = np.abs(np.diff(policies, axis=0)).mean(axis=(1, 2)) / np.diff([each.offset for each in line])
    families = [[line[0]]]
    for gap, each in enumerate(line[1:]):
        others = np.delete(paces, gap)
        families += [[]] if others.size and paces[gap] > JUMP * others.max() > 0 else []
        families[-1].append(each)
    ordered = sorted(
        (sorted(own, key=lambda each: (abs(each.offset), each.offset)) for own in families),
        key=lambda own: abs(own[0].offset),
    )
    return [own for own in ordered if any(own[0] is side for side in sides_of(near))]


def sides_of(near: Sequence[Neighbour]) -> list[Neighbour]:
    """The nearest, and then the nearest on the other side if there is one."""
    first, *rest = sorted(near, key=lambda each: (abs(each.offset), each.offset))
    return [first, *[each for each in rest if each.offset * first.offset < 0][:1]]


def weights(near: Sequence[Neighbour]) -> np.ndarray:
    """Those that give the polynomial through the neighbours' values, at no offset."""
    offsets = [each.offset for each in near]
    return np.array([np.prod([other / (other - own) for other in offsets if other != own]) for own in offsets])


def blend(description: Description, shares: np.ndarray, policies: Sequence[Decisions]) -> Decisions:
    """Their weighted sum, on the steps of the first and within the bounds."""
    policy = {}
    for name, bounds in bounds_of(description.controls).items():
        times = policies[0].policy[name].times
        values = shares @ [each.policy[name].at(times.clip(description.start)) for each in policies]
        policy[name] = Steps.of(times, values.clip(*bounds))
    return Decisions(policy=policy)


def run_between(description: Description, near: Sequence[Neighbour], start: Decisions) -> Run:
    """Near the run of `start`, for neighbours that share the plan's dynamics and one mesh.

    Unlike a simulation of `start`, it keeps to a cap wherever they all do.
    """
    first, shares = near[0].trail, weights(near)
    times, values = first.mesh.points, {}
    samples = [(each.trail.run, each.trail.run.index(times)) for each in near]
    for name in first.run.values:
        own = np.array([run[name][at] for run, at in samples])
        values[name] = own[0] + shares @ (own - own[0])
        if name in description.structure.multiplying:
            with np.errstate(all="ignore"):
                geometric = np.where((own > 0).all(axis=0), own[0] * np.exp(shares @ np.log(own / own[0])), own[0])
            values[name] = np.where(first.logarithms | (values[name] <= 0), geometric, values[name])
    values |= {name: steps.at(times) for name, steps in start.policy.items()}
    return replace(first.run, times=times, side=np.zeros(len(times)), values=values)


def multipliers_between(near: Sequence[Neighbour]) -> Multipliers:
    """From those whose programs have the shape of the first's."""
    first = near[0].trail
    alike = [
        each
        for each in near
        if list(map(len, each.trail.multipliers)) == list(map(len, first.multipliers))
        and (each.trail.logarithms == first.logarithms or not first.mesh.single)
    ]
    shares = weights(alike)
    return Multipliers(
        *(shares @ np.array(own) for own in zip(*(each.trail.multipliers for each in alike), strict=True))
    )
