"""Plans that are no one smooth program, each restated as some that are. Only the direct methods use these."""

from collections.abc import Sequence

from epicontrol.problems.description import Description
from epicontrol.reductions.finer_policy import FinerPolicy
from epicontrol.reductions.levels import Levels, Relaxation
from epicontrol.reductions.search import Search
from epicontrol.reductions.shapes import FixedPolicy
from epicontrol.reductions.uncertainty import UncertainCases
from epicontrol.reductions.warm_start import WarmStart
from epicontrol.reductions.windows import Windows
from epicontrol.solving.method import Context, Reduction, Solve
from epicontrol.solving.solution import Solution

REDUCTIONS: tuple[Reduction, ...] = (
    FixedPolicy(),
    FinerPolicy(),
    WarmStart(),
    Relaxation(),
    UncertainCases(),
    Levels(),
    Windows(),
    Search(),
)
"""From the outermost in. Each hands its inner problems to those after it."""


def reduced(plan: Solve, reductions: Sequence[Reduction] = REDUCTIONS) -> Solve:
    """`plan`, inside whichever of the reductions apply."""

    def solve(description: Description, context: Context) -> Solution:
        for position, reduction in enumerate(reductions):
            if reduction.applies(description, context):
                return reduction.solve(description, context, reduced(plan, reductions[position + 1 :]))
        return plan(description, context)

    return solve
