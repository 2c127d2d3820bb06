"""A plan that chooses times: its end, or when a step comes. Each is found by a few solves that close in on it."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.inference.chances import Chances, chances
from epicontrol.inference.worlds import Worlds
from epicontrol.language.steps import Steps
from epicontrol.model.step_times import Cells
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.free_end import HORIZON, Stretch, ended
from epicontrol.reductions.free_end import with_free_end
from epicontrol.solving.check import fault_in
from epicontrol.solving.method import Context, Solve
from epicontrol.solving.solution import Solution
from epicontrol.solving.uncertain import examine

log = logging.getLogger("epicontrol")

ZOOMS, ZOOM, AROUND, MAX_TURNS = 2, 12, 2, 10
"""A step's time is sought so many times more, in cells that are so many times shorter, within so many of the last."""


def _step_times(description: Description) -> list[str]:
    return [name for name in description.held if name in description.structure.equations.step_times]


def has_unknown_times(problem: Control) -> bool:
    return problem.free_end or bool(_step_times(problem.outline()))


@dataclass(frozen=True)
class Timed:
    """A `solution`, and its `description`: one that ends where it does, with the cells `near` its steps."""

    problem: Control
    description: Description
    solution: Solution
    near: Mapping[str, Cells]

    def like(self, problem: Control) -> Description:
        """The same description of another version of the problem."""
        own = problem.describe(self.near)
        return ended(own, self.description.end - self.description.start) if problem.free_end else own

    @property
    def posed(self) -> Description:
        """One problem that has this solution. Any free end may move between the dates on either side of it."""
        own, horizon = self.description, self.problem.horizon
        if not isinstance(horizon, tuple):
            return own
        dates = self.problem.describe(self.near).breaks()
        before, after = dates[dates < own.end][-1], min(dates[dates > own.end], default=own.end)
        shortest = max(horizon[0], before - own.start + 1e-3 * (own.end - before))
        return Stretch(own, before).posed((shortest, min(after, 2 * own.end - before) - own.start))

    @property
    def start(self) -> Decisions:
        """The solution, as decisions of `posed`."""
        decisions, horizon = (
            self.solution.outcome.decisions,
            Steps.constant(self.description.end - self.description.start),
        )
        return Decisions(policy={**decisions.policy, HORIZON: horizon}) if self.problem.free_end else decisions

    def checked(self, worlds: Worlds | None, seed: int) -> Solution:
        """The solution, with its outcome in real time."""
        found, decisions = self.solution, self.solution.outcome.decisions
        if not self.problem.free_end:
            return found
        if worlds and isinstance(old := found.outcome, Chances):
            return replace(found, outcome=chances(worlds, old.drawn, decisions, old.level))
        outcome = examine(self.description, decisions, seed)
        if not outcome.holds and not found.infeasible:
            if not self.description.uncertain:
                cause = fault_in(outcome, 0, self.description)
                raise SolveError(f"With the end that was found, {cause}. Narrow the horizon's bounds, or fix it.")
            found = found.doubted("it does not hold in every case")
        return replace(found, outcome=outcome)


def with_unknown_times(problem: Control, context: Context, inner: Solve) -> Timed:
    """Each solve sets out from the last. If a step comes at the edge of where it was sought, the search moves on."""
    near, zooms, outline = dict[str, Cells](), ZOOMS, problem.outline()
    names = _step_times(outline)
    for _ in range(MAX_TURNS):
        description, context = problem.describe(near), replace(context, neighbours=())
        if isinstance(problem.horizon, tuple):
            description, found = with_free_end(description, problem.horizon, context, inner)
        else:
            found = inner(description, context).reporting(trail=None)
        timed = Timed(problem, description, found, near)
        policy, cells = found.outcome.decisions.policy, description.structure.equations.cells
        values = {name: float(policy[name].values[0]) for name in names}
        hemmed = any(values[n] in set(cells[n][:2]) - set(outline.controls[n].bounds) for n in names)
        if not names or (not hemmed and (zooms := zooms - 1) < 0):
            return timed
        log.info("Seeking the time of each step more closely")
        near = {}
        for name in names:
            length = cells[name].length / (1 if hemmed else ZOOM)
            span = np.clip(values[name] + AROUND * ZOOM * length * np.array([-1, 1]), *outline.controls[name].bounds)
            near[name] = Cells(float(span[0]), float(span[1]), length)
        context = replace(context, start=found.outcome.decisions, guesses=())
    return replace(timed, solution=timed.solution.doubted("the time of a step had not settled"))
