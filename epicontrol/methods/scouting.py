"""Rough solves that choose a plan's starting point.

Plans often have two local optima: suppress the wave, or let it pass at a bearable height. The best constant policy
need not lead to the better one, so a coarse copy of the problem is solved from a strong and from a weak start.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

from epicontrol.methods.check import Checker
from epicontrol.methods.meshing import rough_mesh
from epicontrol.methods.optimise import Optimiser
from epicontrol.problems.description import Decisions

log = logging.getLogger("epicontrol")

STEPS = 25


def scout(optimiser: Optimiser, starts: Sequence[Decisions]) -> Decisions | None:
    """The best coarse policy that any of `starts` leads to, if they are worth comparing and one converges."""
    # An extension is written for the real mesh, and a start that breaks a limit takes too long to mend.
    if optimiser.backend.extend or not all(optimiser.checker.glance(start).holds for start in starts):
        return None
    log.info("Trying coarse plans")
    description = optimiser.description
    span = description.end - description.start
    step = description.step * math.ceil(span / description.step / STEPS) if description.step else span / STEPS
    longer = step / (description.step or step)
    forms = {n: replace(f, max_change=f.max_change * longer) for n, f in description.forms.items() if f.max_change}
    coarse = replace(description, step=step, forms=forms, system=replace(description.system, euler=None))
    rough = replace(optimiser, checker=Checker(coarse), backend=replace(optimiser.backend, name="casadi"))
    mesh = rough_mesh(coarse, rough.checker.glance(starts[0]).run, optimiser.method)
    solutions = [solution for start in starts if mesh and (solution := rough.rough(start, mesh))]
    if not solutions:
        return None
    lowest = min(solution.cost for solution in solutions)
    return next(s.decisions for s in solutions if s.cost <= lowest + optimiser.accuracy.margin(lowest))
