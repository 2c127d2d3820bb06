"""Fits by a reduced basis: the bank's modes, a member for each number of them, and the members' mean."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.inference.diagnostics import rate_summary
from epicontrol.inference.rates import Driver
from epicontrol.language.steps import Steps
from epicontrol.methods.reduced_basis.bank import Collapse
from epicontrol.methods.reduced_basis.member import Fitter, checks, tables
from epicontrol.methods.reduced_basis.method import ReducedBasis
from epicontrol.methods.reduced_basis.modes import reduced, span_of
from epicontrol.methods.reduced_basis.points import Points, from_rows
from epicontrol.methods.reduced_basis.requirements import routine_of, rules_of
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.simulation.run import mean_run
from epicontrol.solving.check import Outcome
from epicontrol.solving.effort import Effort
from epicontrol.solving.feasibility import Infeasible
from epicontrol.solving.settings import Settings
from epicontrol.solving.solution import Estimates

log = logging.getLogger("epicontrol")

HELD = "held_rates"
SPREAD = 0.01
"""With `states`, each column's errors count as shares of this much of its size."""


def fit(problem: Fit, settings: Settings, effort: Effort) -> Estimates | Infeasible:
    assert isinstance(settings.method, ReducedBasis)
    bound = problem.bind()
    effort.method = method = settings.method.replace(routine=routine_of(problem, settings.method))
    if isinstance(fitter := _fitter(problem, method, settings, effort), Infeasible):
        return fitter
    bank = Collapse(method, bound.without_data).rates(fitter.span, settings.seed)
    log.info("Reducing the scenarios")
    modes = {
        name: reduced(own, method.reduction, range(method.sizes[-1] + 1), settings.seed) for name, own in bank.items()
    }
    members, failures = dict[int, Estimates](), dict[int, str]()
    for size in method.sizes:
        log.info("Fitting with %d modes", size)
        try:
            member = fitter.member({name: own[size] for name, own in modes.items()})
        except SolveError as error:
            failures[size] = str(error)
            continue
        if isinstance(member, Infeasible):
            if size == method.sizes[-1] and not members:
                return member
            failures[size] = member.message
        else:
            members[size] = member
    if not members:
        raise SolveError(failures[method.sizes[-1]])
    mean = _mean(bound, members, fitter.futures)
    held = {name: fitter.points[name].held(rate.bounds) for name, rate in bound.without_data.rates.items()}
    return replace(
        mean,
        checks=tuple(checks(fitter, bank, mean, failures)),
        tables=tables(fitter, bank, modes, members),
        rivals={HELD: Decisions(fitter.constants, held)} if problem.states else {},
    )


def _fitter(problem: Fit, method: ReducedBasis, settings: Settings, effort: Effort) -> Fitter | Infeasible:
    """With `observe` no row gives the rates, so a fit of smooth ones stands in."""
    bound, rules = problem.bind(), rules_of(problem)
    if problem.states:
        points, constants = from_rows(bound), bound.declared().constants
        spreads: Mapping[str, float] = {
            column.name: column.observation.sd or SPREAD * float(np.sqrt(np.mean(column.noise.y**2)) or 1)
            for column in bound.columns
        }
    else:
        smooth = Driver(problem, replace(settings, method=None), own := Effort(method)).fit(bound)
        effort.iterations += own.iterations
        if isinstance(smooth, Infeasible):
            return smooth
        decisions, spreads = smooth.outcome.decisions, smooth.spreads
        points = {name: Points(steps.times, steps.values) for name, steps in decisions.policy.items()}
        constants = decisions.constants
    return Fitter(bound, method, span_of(method, bound), points, constants, spreads, rules, effort, settings.verbose)


def _mean(bound: BoundFit, members: Mapping[int, Estimates], rules: Mapping[str, str]) -> Estimates:
    first, *others = members.values()
    if not others:
        return replace(first, members=members)
    each, policy = [member.outcome.decisions for member in members.values()], {}
    for name in bound.without_data.rates:
        times = np.unique(np.concatenate([own.policy[name].times for own in each]))
        policy[name] = Steps.of(times, np.mean([own.policy[name].at(times) for own in each], axis=0), linear=True)
    constants = {name: float(np.mean([own.constants[name] for own in each])) for name in each[0].constants}
    run = mean_run([member.outcome.run for member in members.values()], [*policy, *constants])
    loss = float(np.mean([member.loss for member in members.values()]))
    fitted = Decisions(
        policy={n: rate.through(policy[n].at(rate.knots)) for n, rate in bound.without_data.rates.items()}
    )
    varying = {name: rate_summary(bound, fitted, name, rules[name]) for name in policy}
    outcome = Outcome(Decisions(constants, policy), run, loss, first.outcome.readings, None)
    return replace(first, status="feasible", outcome=outcome, loss=loss, varying=varying, members=members)
