"""What a fit of rates leaves open, what its bounds decide, and how its settings came about."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.errors import Check
from epicontrol.inference.diagnostics import (
    NORMAL_95,
    OPEN,
    SEPARATION,
    bounds_check,
    correlation_check,
    flat_checks,
    noise_checks,
    rate_summary,
)
from epicontrol.inference.linearised import Errors, LinearFit, Tuning
from epicontrol.language.wording import figure, listed, percent
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Description, bounds_of
from epicontrol.problems.fit import Fit
from epicontrol.solving.solution import Solution

OPEN_COMPARTMENT = 0.25
"""A compartment is open when its 95% range reaches further than this share of its mean size."""


def assessed(
    problem: Fit,
    bound: BoundFit,
    found: Solution,
    description: Description,
    tuning: Tuning,
    futures: Mapping[str, str],
    trials: Sequence[Mapping[str, Any]],
    seed: int,
) -> Solution:
    """A fit of rates, with the checks of what the data leave open."""
    assert found.mesh
    decisions = found.outcome.decisions
    linear = LinearFit(bound, description, found.mesh, found.outcome.run, seed)
    errors = linear.errors(tuning)
    wide = {} if all(rate.drift for rate in description.rates.values()) else linear.unheld(tuning)
    borrowed = list(dict.fromkeys([*tuning.held, *wide]))
    priors = {name: prior.moments[1] for name, prior in bound.priors.items()}
    sds = dict(zip(description.constants, np.linalg.norm(errors.root, axis=1), strict=True))
    sds |= {name: min(sd[0], priors.get(name, np.inf)) for name, sd in wide.items()}
    reach = {name: NORMAL_95 * (sds[name] if name in sds else errors.of[name]) for name in description.variables}
    vague = _vague(bound, description, decisions, reach)
    unknown = [bound.names.get(name, name) for name in reach if name in borrowed or name in vague]
    hidden = open_compartments(linear, errors)
    noisy = [] if unknown else _as_noisy_as_the_counts(linear, errors, hidden)
    hidden = [name for name in hidden if name not in noisy]
    residuals = _residuals(linear, tuning.spreads, errors)
    varying = {
        name: {
            "smoothness": tuning.smoothness[name],
            "degrees_of_freedom": 1 + errors.rates[name].degrees_of_freedom,
            **rate_summary(bound, decisions, name, futures[name]),
        }
        for name in description.rates
    }
    checks = [*found.checks, _settings(problem, varying, trials), bounds_check(bound, description, decisions)]
    checks += [*flat_checks(bound, decisions), _separation(unknown, hidden, noisy, len(varying)), residuals]
    checks += [_borrowed(bound, borrowed, bool(tuning.held))] if borrowed else []
    for column, mean in zip(bound.columns, linear.means, strict=True):
        checks += noise_checks(column, mean, errors.columns[column.name].degrees_of_freedom / len(mean))
    status = "feasible" if tuning.held else found.status
    return replace(found, status=status, checks=tuple(checks), spreads=tuning.spreads).reporting(
        open=tuple(dict.fromkeys([*unknown, *hidden])),
        varying=varying,
        validation=trials,
    )


def _vague(bound: BoundFit, description: Description, decisions: Decisions, reach: Mapping[str, Any]) -> set[str]:
    """The estimates with no prior whose 95% range is `OPEN`. One that may have either sign is not small near 0."""
    values: dict[str, Any] = {**decisions.constants, **{name: steps.values for name, steps in decisions.policy.items()}}
    bounds = bounds_of(description.variables)
    sizes = {
        n: max(np.abs(values[n]).mean(), (1 if bounds[n][0] < 0 else 0.1) * description.variables[n].size)
        for n in reach
    }
    informed = {name for name, prior in bound.priors.items() if not prior.uniform}
    return {name for name in reach.keys() - informed if reach[name].mean() > OPEN * sizes[name]}


def open_compartments(linear: LinearFit, errors: Errors) -> list[str]:
    names = linear.description.structure.compartments
    return [name for name in names if _share_open(linear, errors, name) > OPEN_COMPARTMENT]


def _share_open(linear: LinearFit, errors: Errors, compartment: str) -> float:
    size = np.abs(linear.layout.start[linear.layout.index[compartment]]).mean()
    return float(NORMAL_95 * errors.of[compartment].mean() / size) if size else 0.0


def _as_noisy_as_the_counts(linear: LinearFit, errors: Errors, names: list[str]) -> list[str]:
    """The infected compartments that are known as closely as one row is, which for small counts is not closely."""
    pairs = zip(linear.bound.columns, linear.means, strict=True)
    noises = [np.std(column.noise.y - mean) / np.abs(mean).mean() for column, mean in pairs if np.any(mean)]
    scatter, infected = NORMAL_95 * min(noises, default=0), linear.description.structure.infected
    return [name for name in names if name in infected and _share_open(linear, errors, name) <= scatter]


def _borrowed(bound: BoundFit, names: list[str], held: bool) -> Check:
    constants, rates = listed(bound.names[name] for name in names), listed(bound.without_data.rates, "or")
    effect = "keeps to the first guess or the prior" if held else "leaves that to the smoothness"
    detail = f"The data cannot tell {constants} from a change in {rates}, so the fit {effect}."
    return Check(
        SEPARATION, False, f"{detail} The rates and Rt depend on it: fix it from other evidence, or observe more."
    )


def _separation(unknown: list[str], hidden: list[str], noisy: list[str], rates: int) -> Check:
    estimates, compartments = percent(OPEN), percent(OPEN_COMPARTMENT)
    if not unknown and not hidden:
        detail = f"The data fix every estimate to within {estimates}, and every compartment to within {compartments}."
        but = f" The exception is {listed(noisy)}, known only as closely as the counts' noise allows." if noisy else ""
        return Check(SEPARATION, True, detail + but)
    parts = [f"{listed(unknown)} (by more than {estimates})"] if unknown else []
    parts += [f"the size of {listed(hidden)} (by more than {compartments})"] if hidden else []
    first = "Let fewer rates vary, tie some together, observe more" if rates > 1 else "Observe more"
    cure = f"{first}, or add limits in subject_to."
    return Check(
        SEPARATION, False, f"The data leave open {', and '.join(parts)}: other values fit about as well. {cure}"
    )


def _residuals(linear: LinearFit, spreads: Mapping[str, float], errors: Errors) -> Check:
    dof = sum(share.degrees_of_freedom for share in errors.columns.values())
    if dof < max(3, sum(map(len, linear.means)) / 5):
        detail = f"The rates follow nearly every row, leaving {dof:.1f} degrees of freedom to measure the noise"
        cure = "Raise the smoothness, or add rows."
        return Check("Residuals", False, f"{detail}. {cure}")
    pairs = zip(linear.bound.columns, linear.means, strict=True)
    failed = [column for column, mean in pairs if not correlation_check(column, mean, spreads[column.name]).passed]
    if not failed:
        return Check("Residuals", True, "Neighbouring residuals are not strongly correlated.")
    cure = "The rates are too smooth to follow a pattern in the data, or the model lacks it."
    if totals := [column.name for column in failed if column.kind == "total"]:
        cure = f"A running total carries each error onwards: fit the increases of {listed(totals)} with new(...)."
    detail = f"The residuals of {listed(column.name for column in failed)} are correlated"
    effect = "the rows say less than their number suggests"
    return Check("Residuals", False, f"{detail}, so {effect}. {cure}")


def _settings(problem: Fit, varying: Mapping[str, Mapping[str, Any]], trials: Sequence[Mapping[str, Any]]) -> Check:
    levels = {name: figure(own["smoothness"], 3) for name, own in varying.items()}
    shown = levels.popitem()[1] if len(set(levels.values())) == 1 else listed(f"{m} for {n}" for n, m in levels.items())
    stated = len(problem.smoothness) == 1 or all(
        own.penalty is not None or own.basis for own in problem.varying.values()
    )
    how = "as given" if stated else "chosen on the validation rows" if trials else "chosen from the data by likelihood"
    rules = listed(dict.fromkeys(f'"{own["future"]}"' for own in varying.values()))
    detail = f"The smoothness is {shown}, {how}. After the last row, the rates follow {rules}."
    if len(trials) > 1:
        best = min(trial["error"] for trial in trials if trial["error"] is not None)
        detail += f" Of {len(trials)} settings, this one forecast the validation rows best, to {percent(best / 100)}."
    if lost := [figure(min(trial["smoothness"].values()), 3) for trial in trials if trial["error"] is None]:
        detail += f" No fit was found with a smoothness of {listed(lost, 'or')}."
    return Check("Settings", not lost, detail)
