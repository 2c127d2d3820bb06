"""A plan in which every control is fixed. Nothing is chosen: the policy is simulated, and its limits are read."""

import numpy as np

from epicontrol.errors import Check, SolveError
from epicontrol.language.wording import figure, listed
from epicontrol.problems.description import Decisions, Description
from epicontrol.solving.check import tightest
from epicontrol.solving.feasibility import Infeasible
from epicontrol.solving.solution import Proposal
from epicontrol.solving.uncertain import examine


def evaluate(description: Description, seed: int) -> Proposal | Infeasible:
    outcome = examine(description, Decisions(), seed)
    if outcome.fault or not np.isfinite(outcome.cost):
        cause = outcome.fault or "The objective is not a finite number. Look for a log, root or division at zero."
        raise SolveError(f"{cause} Every control is fixed, so no plan can avoid this.")
    if broken := [reading for reading in tightest(outcome.readings) if not reading.holds]:
        found = [f'"{r.limit.label}" ({r.limit.subject} reaches {figure(r.value)})' for r in broken]
        message = f"The fixed policy breaks {listed(found)}. Change it, leave a control free, or loosen the limit."
        nearest = {r.limit.text: None if r.holds else r.value for r in outcome.readings if r.limit.stated}
        return Infeasible(message, nearest, outcome, "none")
    detail = "Every control is fixed, so nothing was optimised. Every figure comes from simulating that policy."
    return Proposal("feasible", outcome, description.edges, (Check("Fixed policy", True, detail),), search="none")
