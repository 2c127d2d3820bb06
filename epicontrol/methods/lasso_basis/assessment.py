"""Checks a regression by simulation, and says what it leaves open."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epicontrol.errors import Check, SolveError
from epicontrol.inference.diagnostics import (
    ADRIFT,
    NORMAL_95,
    OPEN,
    SEPARATED,
    SEPARATION,
    UNSEEN,
    bounds_check,
    flat_checks,
    rate_summary,
    share_missed,
    unit_columns,
)
from epicontrol.inference.outlook import Outlook, data_run, run_of
from epicontrol.language.wording import figure, listed, percent
from epicontrol.methods.lasso_basis.regression import Regressed, Regressor
from epicontrol.methods.lasso_basis.settings import LassoSettings
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions
from epicontrol.problems.results import table
from epicontrol.simulation.run import Run
from epicontrol.solving.check import Outcome
from epicontrol.solving.solution import Solution

COARSE = 0.02
"""The error, as a share, past which a step's averaged rates mislead."""


def assessed(
    regressor: Regressor,
    found: Regressed,
    method: LassoSettings,
    futures: Mapping[str, str],
    trials: tuple[dict[str, Any], ...],
) -> Solution:
    bound, balance, decisions = regressor.bound, regressor.balance, found.decisions
    continued, outlook, ends = bound.continued(decisions, futures), Outlook(bound), regressor.ends(decisions.constants)
    assert ends is not None
    loss = float(np.sum(regressor.steps.misses(ends, decisions) ** 2) + found.penalty * found.size)
    stepwise, unknown = _stepwise(bound, outlook, continued), _open(regressor, found, ends)
    data = data_run(bound, continued)
    checks = (
        _regression(regressor, found, method, len(trials)),
        *_gaps(regressor),
        *_emptied(found),
        _one_step(bound, stepwise, data),
        *_averaging(regressor, decisions, ends, stepwise),
        _whole_run(bound, outlook, continued),
        _bounds(bound, found, method),
        *flat_checks(bound, decisions),
        _separation(unknown),
    )
    varying = {name: rate_summary(bound, decisions, name, futures[name]) for name in decisions.policy}
    tables = {
        "rate_points": table(bound.without_data.clock, balance.times, balance.points(ends, decisions.constants)),
        **({"profile": found.profile} if found.ranges else {}),
    }
    outcome = Outcome(continued, data, loss, [], None)
    reported = {"open": tuple(unknown), "varying": varying, "validation": trials, "penalty": found.penalty}
    return Solution("feasible", outcome, checks, tables=tables, reported=reported, stepwise=stepwise)


def _bounds(bound: BoundFit, found: Regressed, method: LassoSettings) -> Check:
    """A searched constant's bounds are the ends of its search, unless its values were listed."""
    description, decisions = bound.without_data, found.decisions
    sizes = {name: abs(value) or 1e-12 for name, value in decisions.constants.items()}
    sizes |= {name: np.abs(steps.values).mean() or 1e-12 for name, steps in decisions.policy.items()}
    ranges = {name: span for name, span in found.ranges.items() if not isinstance(method.grid.get(name), tuple)}
    description = description.sized(sizes).within(ranges)
    return bounds_check(bound, description, decisions)


def _stepwise(bound: BoundFit, outlook: Outlook, decisions: Decisions) -> Run:
    """Each row as the integrator gives it from the complete row before."""
    assert bound.states
    times, states = bound.times, bound.states.at(decisions.constants).clip(0)
    known, found = times >= bound.states.times[0], np.full((len(states), len(times)), np.nan)
    before = _row_before(bound)[known]
    found[:, known] = outlook.advanced(states.T[before], bound.states.times[before], times[known], decisions).T
    if len(lost := times[known & ~np.isfinite(found).all(axis=0)]):
        when = bound.without_data.clock.label(lost[0])
        raise SolveError(
            f"With the regression's rates, the model cannot be run to {when} from the row before. Tighten their bounds."
        )
    return run_of(bound, decisions, times, found)


def _row_before(bound: BoundFit) -> np.ndarray:
    """For each row, the complete one before it; or the first, where there is none."""
    assert bound.states
    return np.asarray((np.searchsorted(bound.states.times, bound.times) - 1).clip(0))


def _one_step(bound: BoundFit, stepwise: Run, data: Run) -> Check:
    assert bound.states
    first, before = bound.states.times[0], data.index(bound.states.times[_row_before(bound)])
    ours = share_missed(bound, [column.predict(stepwise) for column in bound.columns], first)
    theirs = share_missed(bound, [data.of(column.every_row.loss)[before] for column in bound.columns], first)
    detail = f"Simulated afresh from the row before, each row is off by {percent(ours)} on average"
    if ours <= theirs:
        return Check("Re-simulation", True, f"{detail}; the row before is itself off by {percent(theirs)}.")
    cure = 'The counts are too noisy for a regression, or the model does not suit them. Try method = "collocation".'
    return Check("Re-simulation", False, f"{detail}, which is worse than repeating that row: {percent(theirs)}. {cure}")


def _averaging(regressor: Regressor, decisions: Decisions, ends: np.ndarray, stepwise: Run) -> Iterator[Check]:
    """How well the average of the rates at a step's two ends gives the model's own exact step."""
    if not (steps := regressor.steps).averaged:
        return
    exact = np.stack([ends[:, 0], [stepwise[name][stepwise.index(steps.times[1])] for name in stepwise.states]], axis=1)
    changes = (exact[:, 1] - exact[:, 0])[steps.compared] * steps.roots(steps.values(exact, decisions.constants))
    gap = max(float(np.linalg.norm(steps.misses(exact, decisions)) / (np.linalg.norm(changes) or 1)), 1e-6)
    detail = f"Averaging the flows at two rows gives the model's exact change between them to {percent(gap)}."
    cure = ' The rows are too far apart, which biases the rates. Go on with method = { start = "lasso_basis" }.'
    yield Check("Averaging", gap <= COARSE, detail + cure * (gap > COARSE))


def _whole_run(bound: BoundFit, outlook: Outlook, decisions: Decisions) -> Check:
    assert bound.states
    first = bound.states.first_case(decisions.constants, bound.without_data.structure.infected)
    first = min(first, len(bound.states.times) - 2)
    start, state = bound.states.times[first], bound.states.at(decisions.constants)[:, first].clip(0)
    run = outlook.onward(bound.times[bound.times >= start], state, decisions)
    error = share_missed(bound, [column.predict(run) for column in bound.columns], start)
    when = bound.without_data.clock.label(start)
    detail = f"One run from {when} " + (f"is off by {percent(error)}" if error < np.inf else "fails")
    if error <= ADRIFT:
        return Check("Whole run", True, f"{detail} on average.")
    return Check(
        "Whole run",
        False,
        f"The fit holds one step ahead only. {detail}, so go on from the fit's end, not from its start.",
    )


def _regression(regressor: Regressor, found: Regressed, method: LassoSettings, trials: int) -> Check:
    how = "the average of the flows at its two ends" if regressor.steps.averaged else "the flows at its start"
    detail = f"The change over each of {regressor.steps.count:,} steps was regressed on {how}"
    detail += f", with a penalty of {figure(found.penalty, 3)}"
    detail += f", the best of {trials} settings on the validation rows." if trials > 1 else "."
    for name, (lower, upper) in found.ranges.items():
        grid = "on the stated grid" if name in method.grid else "on a log-spaced grid, and refined"
        detail += f" {name} was sought from {figure(lower)} to {figure(upper)}, {grid}."
    return Check("Regression", True, f"{detail} It makes no claim to be the best fit of a whole run.")


def _gaps(regressor: Regressor) -> Iterator[Check]:
    if len(gaps := regressor.steps.gaps):
        spans = [" to ".join(map(regressor.bound.without_data.clock.label, gap)) for gap in gaps[-3:]]
        more = f" and in {len(gaps) - 3:,} earlier gaps" if len(gaps) > 3 else ""
        detail = f"No row is complete from {listed(spans)}{more}, so the rates there come from the rows around."
        yield Check("Gaps", False, f"{detail} A fit with observe reads across gaps.")


def _emptied(found: Regressed) -> Iterator[Check]:
    values: dict[str, Any] = {**found.decisions.constants, **{n: s.values for n, s in found.decisions.policy.items()}}
    if found.penalty and (empty := [name for name, own in values.items() if not np.any(own)]):
        detail = f"With a penalty of {figure(found.penalty, 3)}, nothing is left of {listed(empty)}."
        yield Check("Penalty", False, f"{detail} If that is not meant, lower it.")


def _open(regressor: Regressor, found: Regressed, ends: np.ndarray) -> list[str]:
    """Linear unknowns whose effects can cancel, and searched ones whose profile is flat."""
    known, slopes = regressor.steps.values(ends, found.decisions.constants), regressor.form.slopes
    roots = regressor.steps.roots(known)
    effects = np.array([(regressor.balance.effect(name, known).sum(axis=1) * roots).ravel() for name in slopes]).T
    _, strengths, directions = np.linalg.svd(unit_columns(effects), full_matrices=False)
    names = [
        name for name, own in zip(slopes, directions[strengths < UNSEEN].T, strict=True) if np.any(np.abs(own) > 0.05)
    ]
    steps = np.sum(roots**2) ** 2 / np.sum(roots**4)  # As many of equal weight would say as much.
    *tried, losses = found.profile.to_numpy().T
    alike = {
        name: own[losses <= found.loss * (1 + NORMAL_95**2 / steps)]
        for name, own in zip(found.ranges, tried, strict=True)
    }
    values = found.decisions.constants
    return names + [
        name for name in found.ranges if np.abs(alike[name] - values[name]).max() > OPEN * abs(values[name])
    ]


def _separation(unknown: list[str]) -> Check:
    if not unknown:
        return SEPARATED
    detail = f"The data leave open {listed(unknown)}: very different values fit about as well."
    return Check(SEPARATION, False, f"{detail} Fix one from other evidence, or add data.")
