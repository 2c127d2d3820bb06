"""A policy with no `step` that rides a limit gets shorter steps, until they no longer cost anything."""

from contextlib import suppress
from dataclasses import replace

from epicontrol.errors import SolveError
from epicontrol.problems.description import Description
from epicontrol.solving.meshing import TooLarge
from epicontrol.solving.method import Context, Solve
from epicontrol.solving.solution import Solution

FINER, ROUNDS, WORTH = 3, 2, 2e-4
"""Each round has so many times the steps. Another follows if it gained this share of the cost."""
MOST_NUMBERS = 10_000
"""Steps times states. A larger plan keeps its first steps."""


class FinerPolicy:
    """Under a constant control, a state that rides a limit falls away from it within each step, which wastes effort.

    The waste falls with the square of the step. Without such a limit, the first steps already lose next to nothing.
    """

    def applies(self, description: Description, context: Context) -> bool:
        free = not (description.step or description.system.euler or description.forms or description.uncertain)
        return free and bool(description.ranges) and not (context.provisional or context.extend)

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        first = found = inner(description, context)
        states, prices = set(description.system.states), first.reported.get("prices") or {}
        if not any(own.during and own.names & states and prices.get(own.text) for own in description.limits):
            return first
        assert first.mesh
        for count in ((len(first.mesh.steps) - 1) * FINER**turn for turn in range(1, ROUNDS + 1)):
            finer, before = replace(description, step=(description.end - description.start) / count), found.cost
            onward = replace(context, start=found.outcome.decisions, guesses=(), neighbours=(), mesh=None)
            with suppress(SolveError, TooLarge):
                if (
                    count * len(states) <= MOST_NUMBERS
                    and (answer := inner(finer, onward)).optimal
                    and answer.cost < before
                ):
                    found = replace(answer, alternatives=first.alternatives).reporting(
                        trail=first.reported.get("trail")
                    )
            if before - found.cost <= WORTH * abs(before):
                break
        return found
