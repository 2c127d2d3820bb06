"""What a feedback law costs, beside the true optimum and beside doing nothing."""

from dataclasses import replace

from epicontrol.methods.verdict import as_warnings
from epicontrol.model.wording import figure, percent
from epicontrol.problems.plan import Plan
from epicontrol.problems.results import Check

NEAR = 0.05
"""A law whose objective is within this share of the optimum's needs no warning."""


def compared(law: Plan, best: Plan | None) -> Plan:
    assert law.objective is not None
    checks, message, ours = [], law.message, figure(law.objective)
    if best and best.objective is not None:
        theirs, gap = figure(best.objective), (law.cost - best.cost) / (abs(best.cost) or 1)
        optimum = "the optimum" if gap >= 0 and best.status == "optimal" else "the best other plan's"
        distance = f"{percent(abs(gap))} {'worse' if gap >= 0 else 'better'} than {optimum}"
        message += f" Its objective is {ours}, {distance} of {theirs}."
        cure = f' For the optimum, plan with method = "{best.method}".' * (gap > NEAR)
        checks.append(
            Check("Optimum", gap <= NEAR, f"The feedback law's objective is {distance}: {ours} against {theirs}.{cure}")
        )
    elif best:
        checks.append(Check("Optimum", False, f"No optimum was found to compare the law with. {best.message}"))
    if law.baseline and all(limit["holds"] for limit in law.baseline["limits"].values()):
        nothing = law.baseline["objective"]
        if (law.objective - nothing) * (1 if law.problem.minimize else -1) > 1e-4 * abs(nothing):
            detail = f"Doing nothing is better than the feedback law: it gives {figure(nothing)}, against {ours}."
            checks.append(Check("Doing nothing", False, f"{detail} Leave out look_ahead to have it tuned."))
    return replace(
        law,
        message=message,
        optimum=best if best and best.ok else None,
        checks=(*checks, *law.checks),
        warnings=(*as_warnings(checks), *law.warnings),
    )
