"""The reduced basis: the modes of a bank of scenarios, a member for each number of them, and the members' mean."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epicontrol.errors import InputError, SolveError
from epicontrol.inference import rates
from epicontrol.inference.balance import OTHERWISE
from epicontrol.inference.diagnostics import rate_summary
from epicontrol.inference.rate_solver import ProgramSolver
from epicontrol.inference.rates import futures
from epicontrol.language.steps import Steps
from epicontrol.methods.reduced_basis.bank import Collapse
from epicontrol.methods.reduced_basis.member import Fitter, checks, tables
from epicontrol.methods.reduced_basis.modes import reach_of, reduced, span_of
from epicontrol.methods.reduced_basis.points import Points, from_rows, slopes_of
from epicontrol.methods.reduced_basis.settings import ReducedBasisSettings
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import Matched, several_members
from epicontrol.problems.simulate import Simulate
from epicontrol.simulation.run import mean_run
from epicontrol.solving.check import Outcome
from epicontrol.solving.meshing import AUTOMATIC
from epicontrol.solving.method import Context, P, require_first_case, require_free_rates
from epicontrol.solving.solution import Solution

log = logging.getLogger("epicontrol")

HELD = "held_rates"
SPREAD = 0.01
"""With `states`, each column's errors count as shares of this much of its size."""


class ReducedBasis(ReducedBasisSettings):
    """Each varying rate is a sum of a few modes, learnt from scenarios of detailed models (Bakhta et al., 2021).

    The modes go on past the data, and so give the rates' future. The result has a member for each size, and a
    forecast is their mean.

    Args:
        bank: The detailed models. Each is "sei5chrd" or "se2iur", or a table of `model`, `ranges`, `collapse` and
            `count`. By default those two, which suit an SIR model.
        reduction: "greedy", the enlarged non-negative greedy cone (ENG); "bounded_greedy", which also keeps under
            each rate's upper bound; "nmf"; or "svd", whose rates may change sign.
        routine: "rates" fits the rates that the rows imply, and needs `states`. "counts" fits a whole run, by IPOPT.
            By default "rates" with `states`, and otherwise "counts".
        sizes: The numbers of modes.
        exponential: Whether to add a falling exponential that is regressed on the data's own rates.
        shift: How far into the scenarios the first row may lie. The best shift up to this is searched for.
        reach: How far past the last row the modes go. By default 28 days.
        length: How long the scenarios run. By default a year.
    """

    tables = ("rate_points", "modes", "mode_errors")

    def require_fit(self, problem: Fit) -> None:
        if problem.varying:
            _require_keys(problem, self)
            bound = problem.bind()
            if problem.states:
                from_rows(bound)
            else:
                slopes_of(bound.without_data)
            span_of(self, bound)
            Collapse(self, bound.without_data)
        require_first_case(problem.bind())
        require_free_rates(self, problem)

    def require_after(self, fit: Fit, problem: Forecast | Simulate | Control) -> list[str]:
        clock, follows_modes = fit.clock, "basis" in _futures(fit).values()
        if isinstance(problem, Forecast):
            if follows_modes and problem.horizon > (reach := reach_of(self, clock)) * (1 + 1e-9):
                raise InputError(
                    f"This is beyond the basis's reach: its modes end {clock.length(reach)} after the last row. "
                    f'Shorten it, or fit with method = {{ name = "reduced_basis", reach = {problem.horizon:g} }}.',
                    ("horizon",),
                )
            return []
        if len(self.sizes) > 1:
            raise InputError(f"{several_members(self.sizes)}.")
        bound, start = fit.bind(), getattr(problem, "start", None)
        horizon = problem.longest if isinstance(problem, Control) else problem.horizon
        end = (bound.without_data.start if start is None else clock.time(start)) + horizon
        if not follows_modes or end <= (reach := span_of(self, bound).reach) + 1e-9:
            return []
        return [
            f"The basis reaches only to {clock.label(reach)}. From then on, [{problem.section}] holds the rates "
            "at their last values. Raise the method's reach to follow the modes further."
        ]

    def restated(self, problem: P) -> P:
        if isinstance(problem, Fit) and problem.states and not problem.restart:
            return problem.replace(restart={"last": 3})
        return problem

    def matched(self, problem: Fit) -> Matched:
        return "rates" if (self.routine == "rates" if self.routine else problem.states) else "run"

    def fit(self, problem: Fit, context: Context) -> Solution:
        method = self.replace(routine="rates" if self.matched(problem) == "rates" else "counts")
        context.effort.engine = method.engine
        return _fit(problem, method, context)


def _futures(fit: Fit) -> dict[str, str]:
    return futures(fit, (*fit.future, "basis")[0])


def _require_keys(problem: Fit, method: ReducedBasis) -> None:
    for key in ("validate", "smoothness"):
        if getattr(problem, key):
            raise InputError(
                f"reduced_basis has no setting to choose, and no smoothness. Remove this, or {OTHERWISE}.", (key,)
            )
    for name, own in problem.varying.items():
        for key in ("basis", "smoothness"):
            if getattr(own, key):
                message = f"reduced_basis learns each rate's shape from the bank. Remove this, or {OTHERWISE}."
                raise InputError(message, ("varying", name, key))
        if method.reduction == "bounded_greedy" and not 0 < own.bounds[1] < math.inf:
            message = "bounded_greedy keeps a rate under its upper bound, and this has none. Write [0, upper]."
            raise InputError(message, ("varying", name))
    if not method.sizes[0] and not method.exponential:
        raise InputError("With no modes and no exponential, nothing is left to fit. Raise it.", ("method", "sizes"))
    if method.matched(problem) == "rates":
        if not problem.states:
            raise InputError(
                'The rates are read from every compartment. Give states, as in { I = "positives", R = "removed", '
                'S = "N - I - R" }; or use routine = "counts".',
                ("method", "routine"),
            )
        for key in ("estimate", "subject_to"):
            if getattr(problem, key):
                message = 'The routine "rates" fits the varying rates alone. Remove this, or use routine = "counts".'
                raise InputError(message, (key,))


def _fit(problem: Fit, method: ReducedBasis, context: Context) -> Solution:
    bound = problem.bind()
    if isinstance(fitter := _fitter(problem, method, context), Solution):
        return fitter
    bank = Collapse(method, bound.without_data).rates(fitter.span, context.seed)
    log.info("Reducing the scenarios")
    modes = {
        name: reduced(own, method.reduction, range(method.sizes[-1] + 1), context.seed) for name, own in bank.items()
    }
    members, failures = dict[int, Solution](), dict[int, str]()
    for size in method.sizes:
        log.info("Fitting with %d modes", size)
        try:
            member = fitter.member({name: own[size] for name, own in modes.items()})
        except SolveError as error:
            failures[size] = str(error)
            continue
        if member.infeasible:
            if size == method.sizes[-1] and not members:
                return member
            failures[size] = member.reported["message"]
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


def _fitter(problem: Fit, method: ReducedBasis, context: Context) -> Fitter | Solution:
    """With `observe` no row gives the rates, so a fit of smooth ones stands in. If that is infeasible, so is this."""
    bound, rules = problem.bind(), _futures(problem)
    if problem.states:
        points, constants = from_rows(bound), bound.declared().constants
        spreads: Mapping[str, float] = {
            column.name: column.observation.sd or SPREAD * float(np.sqrt(np.mean(column.noise.y**2)) or 1)
            for column in bound.columns
        }
    else:
        own = context.apart(discretisation=AUTOMATIC)
        smooth = rates.fit(problem, ProgramSolver(own), context.seed)
        context.effort.iterations += own.effort.iterations
        if smooth.infeasible:
            return smooth
        decisions, spreads = smooth.outcome.decisions, smooth.spreads
        points = {name: Points(steps.times, steps.values) for name, steps in decisions.policy.items()}
        constants = decisions.constants
    return Fitter(bound, method, span_of(method, bound), points, constants, spreads, rules, context)


def _mean(bound: BoundFit, members: Mapping[int, Solution], rules: Mapping[str, str]) -> Solution:
    first, *others = members.values()
    if not others:
        return replace(first, members=members)
    each, policy = [member.outcome.decisions for member in members.values()], {}
    for name in bound.without_data.rates:
        times = np.unique(np.concatenate([own.policy[name].times for own in each]))
        policy[name] = Steps.of(times, np.mean([own.policy[name].at(times) for own in each], axis=0), linear=True)
    constants = {name: float(np.mean([own.constants[name] for own in each])) for name in each[0].constants}
    run = mean_run([member.outcome.run for member in members.values()], [*policy, *constants])
    loss = float(np.mean([member.cost for member in members.values()]))
    fitted = Decisions(
        policy={n: rate.through(policy[n].at(rate.knots)) for n, rate in bound.without_data.rates.items()}
    )
    varying = {name: rate_summary(bound, fitted, name, rules[name]) for name in policy}
    outcome = Outcome(Decisions(constants, policy), run, loss, first.outcome.readings, None)
    return replace(first, status="feasible", outcome=outcome, members=members).reporting(varying=varying)
