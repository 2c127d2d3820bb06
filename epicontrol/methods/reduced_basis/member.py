"""The fit with one number of modes, and what a reduced basis reports besides its rates."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epicontrol.errors import Check, SolveError
from epicontrol.inference.diagnostics import ADRIFT, rate_summary, share_missed
from epicontrol.inference.rate_solver import ProgramSolver
from epicontrol.inference.rate_start import sizes
from epicontrol.language.expression.tree import Name, stem
from epicontrol.language.steps import Steps
from epicontrol.language.wording import figure, listed, percent
from epicontrol.methods.reduced_basis.bank import stratum_of
from epicontrol.methods.reduced_basis.modes import Modes, Span, enlarged, reduced
from epicontrol.methods.reduced_basis.points import Points
from epicontrol.methods.reduced_basis.settings import ReducedBasisSettings
from epicontrol.model.strata import collapse_strata
from epicontrol.nlp.lasso import Lasso, Region
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Rate
from epicontrol.problems.results import table
from epicontrol.problems.varying import Basis
from epicontrol.solving.check import Checker
from epicontrol.solving.method import Context
from epicontrol.solving.solution import Solution

UNSEEN = 1e-9
"""A term that stays under this share of its peak until the rows end is left out: they say nothing about it."""


@dataclass(frozen=True)
class Cone:
    """`terms` has a row for each of `names`, at `times`. Coefficients keep `limits` @ coefficients <= `room`."""

    names: tuple[str, ...]
    times: np.ndarray
    terms: np.ndarray
    signed: bool
    limits: np.ndarray
    room: np.ndarray

    @classmethod
    def of(cls, modes: Modes, added: np.ndarray | None, span: Span, shift: int, rate: Rate, capped: bool) -> "Cone":
        """`added` is the exponential. If `capped`, no sum of the terms passes the rate's upper bound."""
        window, extra = slice(shift, shift + len(span.times)), [] if added is None else [added]
        terms = np.vstack([*extra, modes.values[:, window]])
        names = np.array(["exponential"] * len(extra) + [f"mode_{k + 1}" for k in range(len(modes.values))])
        limits, room = np.empty((0, len(terms))), np.empty(0)
        if capped:
            assert modes.picked is not None and modes.mixing is not None
            mixing = np.eye(len(terms))
            mixing[len(extra) :, len(extra) :] = modes.mixing
            limits, room = under(rate.bounds[1], np.vstack([*extra, modes.picked[:, window]]))
            limits = limits @ mixing.T
        sizes = np.abs(terms)
        seen = sizes[:, span.times <= rate.knots[-1]].max(axis=1) > UNSEEN * sizes.max(axis=1)
        return cls(tuple(names[seen].tolist()), span.times, terms[seen], modes.signed, limits[:, seen], room)

    def applied_to(self, rate: Rate) -> Rate:
        """After `times`, the terms hold."""
        inputs = {
            name: Steps.of(self.times, own, linear=True) for name, own in zip(self.names, self.terms, strict=True)
        }
        limits = tuple(zip(self.limits, self.room.tolist(), strict=True))
        return replace(rate, basis=Basis(self.names, tuple(map(Name, self.names)), inputs, self.signed, limits))

    def nearest(self, points: Points, rate: Rate) -> tuple[np.ndarray, float]:
        """The coefficients, within the rate's bounds at its knots; and the square of their relative error."""
        at_knots, count = _between(self.times, self.terms.T, rate.knots), len(self.terms)
        rows, (lower, upper) = np.vstack([at_knots, self.limits]), np.repeat([rate.bounds], len(at_knots), axis=0).T
        edges = np.append(lower, np.full(len(self.limits), -np.inf)), np.append(upper, self.room)
        region = Region(np.full(count, -np.inf if self.signed else 0), np.full(count, np.inf), rows, *edges)
        lasso = Lasso(_between(rate.knots, at_knots, points.times), points.values, 0, region)
        coefficients = lasso.solve(None)[0]
        return coefficients, lasso.value(coefficients) / (points.values @ points.values or 1)


def under(top: float, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their room, such that rows @ a <= room keeps the sum a @ functions under `top`.

    `top` less that sum must lie in a second enlarged cone: that of `top` less each function, and of `top` itself.
    """
    scales = 2 * functions.max(axis=1).clip(1e-300)  # Each then peaks half way up.
    _, mixing = enlarged(np.vstack([1 - functions / scales[:, None], np.ones(functions.shape[1])]))
    parts = np.linalg.inv(mixing).T
    return (parts[:, -1:] - parts[:, :-1]) * scales / top, parts[:, -1]


def _between(times: np.ndarray, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A row for each of `wanted`, from one for each of `times`."""
    before, share = np.divmod(np.interp(wanted, times, np.arange(len(times))), 1)
    before, share = before.astype(int), share[:, None]
    return np.asarray((1 - share) * rows[before] + share * rows[(before + 1).clip(max=len(times) - 1)])


@dataclass(frozen=True)
class Projection:
    """One rate's sum of terms. `error` is the square of its relative distance from the data's own rates."""

    cone: Cone
    shift: float
    coefficients: np.ndarray
    error: float


@dataclass(frozen=True)
class Fitter:
    """`constants` are where the fit of the counts starts, and `spreads` weigh its columns."""

    bound: BoundFit
    method: ReducedBasisSettings
    span: Span
    points: Mapping[str, Points]
    constants: Mapping[str, float]
    spreads: Mapping[str, float]
    futures: Mapping[str, str]
    context: Context

    def member(self, modes: Mapping[str, Modes]) -> Solution:
        found, description = self._projected(modes), self.bound.without_data
        rates = {name: found[name].cone.applied_to(rate) for name, rate in description.rates.items()}
        bound = replace(self.bound, without_data=replace(description, rates=rates))
        coefficients = {name: found[name].coefficients for name in rates}
        policy = {name: rate.through(rate.terms @ coefficients[name]) for name, rate in rates.items()}
        decisions, loss = Decisions(self.constants, policy, coefficients), sum(own.error for own in found.values())
        status, checks, spreads = "feasible", tuple[Check, ...](), dict[str, float]()
        if self.method.routine == "counts":
            if (answer := self._on_counts(bound, decisions)).infeasible:
                return answer
            decisions, loss = answer.outcome.decisions, answer.outcome.cost
            status, checks, spreads = answer.status, answer.checks, dict(self.spreads)
        varying = {
            name: rate_summary(bound, decisions, name, self.futures[name])
            | {"shift": own.shift, "error": float(np.sqrt(own.error))}
            for name, own in found.items()
        }
        if (outcome := Checker(description).check(bound.continued(decisions, self.futures))).fault:
            raise SolveError(f"With the fitted rates: {outcome.fault}")
        member = Solution(status, replace(outcome, cost=loss), checks, spreads=spreads, reach=self.span.reach)
        return member.reporting(varying=varying)

    def _on_counts(self, bound: BoundFit, start: Decisions) -> Solution:
        posed = bound.describe(self.spreads, dict.fromkeys(start.policy, 0.0))
        own = self.context.apart()
        try:
            return ProgramSolver(own).solve(posed.sized(sizes(bound, start)), start, None)
        finally:
            self.context.effort.iterations += own.effort.iterations

    def _projected(self, modes: Mapping[str, Modes]) -> dict[str, Projection]:
        """A stratum's rates share a shift, since they are one epidemic's. A tie goes to the least."""
        together: dict[str, list[str]] = {}
        for name in self.points:
            together.setdefault(stratum_of(name), []).append(name)
        found: dict[str, Projection] = {}
        for names in together.values():
            tried = [{name: self._at(name, modes[stem(name)], shift) for name in names} for shift in self.span.shifts]
            errors = np.array([sum(own.error for own in each.values()) for each in tried])
            found |= tried[int((errors <= errors.min() * (1 + 1e-6) + 1e-14).argmax())]
        return {name: found[name] for name in self.points}

    def _at(self, name: str, modes: Modes, shift: int) -> Projection:
        rate, points, span = self.bound.without_data.rates[name], self.points[name], self.span
        added = points.exponential(span.times) if self.method.exponential else None
        cone = Cone.of(modes, added, span, shift, rate, capped=self.method.reduction == "bounded_greedy")
        self.context.effort.iterations += self.method.routine == "rates"
        return Projection(cone, shift * span.step, *cone.nearest(points, rate))


WORDS = {
    "greedy": "the enlarged non-negative greedy cone",
    "bounded_greedy": "the enlarged non-negative greedy cone, with an upper bound",
    "nmf": "non-negative matrix factorisation",
    "svd": "singular value decomposition",
}


def checks(
    fitter: Fitter, bank: Mapping[str, np.ndarray], mean: Solution, failures: Mapping[int, str]
) -> Iterator[Check]:
    yield _basis(fitter, len(next(iter(bank.values()))), mean)
    own = [check for member in mean.members.values() for check in member.checks]
    yield from {check.name: check for check in sorted(own, key=lambda check: not check.passed)}.values()
    if failures:
        detail = f"No fit was found with {listed(map(str, failures), 'or')} modes, so the mean is that of the others."
        yield Check("Members", False, f"{detail} {next(iter(failures.values()))}")
    yield _whole_run(fitter, mean)
    yield _future(fitter, mean)


def _basis(fitter: Fitter, scenarios: int, mean: Solution) -> Check:
    method, clock, sizes = fitter.method, fitter.bound.without_data.clock, list(mean.members)
    shifts = [own["shift"] for member in mean.members.values() for own in member.reported["varying"].values()]
    into = (f"{figure(min(shifts))} to " if min(shifts) < max(shifts) else "") + clock.length(max(shifts))
    target = "the rates that the rows imply" if method.routine == "rates" else "the counts, by IPOPT"
    averaged = ", and averaged" if len(sizes) > 1 else ""
    detail = (
        f"{scenarios:,} scenarios were reduced by {WORDS[method.reduction]}. Sums of {listed(map(str, sizes))} modes"
        f"{' with an exponential' if method.exponential else ''} were fitted to {target}{averaged}."
    )
    shifted = f" The rows fit best from {into} into the scenarios." if method.shift else ""
    return Check("Basis", True, detail + shifted)


def _whole_run(fitter: Fitter, mean: Solution) -> Check:
    bound = fitter.bound
    error = share_missed(bound, [column.predict(mean.outcome.run) for column in bound.columns], -np.inf)
    detail = f"Simulated afresh from the start, the columns are off by {percent(error)} on average."
    cure = " Check the fixed rates and the bounds; or start the data at the last wave, or widen the bank."
    return Check("Whole run", error <= ADRIFT, detail + cure * (error > ADRIFT))


def _future(fitter: Fitter, mean: Solution) -> Check:
    description, times = fitter.bound.without_data, fitter.span.times
    ahead, end = times[times > description.end], description.clock.label(fitter.span.reach)
    cut = {
        name
        for member in mean.members.values()
        for name, rate in description.rates.items()
        if np.isin(values := member.outcome.decisions.policy[name].at(ahead), rate.bounds).any()
        and (values.any() or member.reported["varying"][name]["last"])
    }
    if not cut:
        return Check("Future", True, f"The rates stay within their bounds until {end}, and hold from then on.")
    names = listed(collapse_strata([name for name in description.rates if name in cut], fitter.bound.model.strata))
    cure = 'Try reduction = "nmf".' if fitter.method.reduction == "svd" else "Widen the bound, or use fewer modes."
    return Check("Future", False, f"A bound, not the modes, stops {names} before {end}. {cure}")


def tables(
    fitter: Fitter,
    bank: Mapping[str, np.ndarray],
    modes: Mapping[str, Mapping[int, Modes]],
    members: Mapping[int, Solution],
) -> dict[str, pd.DataFrame]:
    found = {}
    if fitter.bound.states:
        points = pd.DataFrame({name: pd.Series(own.values, own.times) for name, own in fitter.points.items()})
        found["rate_points"] = table(fitter.bound.without_data.clock, points.index.to_numpy(), points.to_dict("list"))
    if not (most := fitter.method.sizes[-1]):
        return found
    shapes, errors = [], []
    for name, own in modes.items():
        times, best = fitter.span.step * np.arange(fitter.span.columns), reduced(bank[name], "svd", list(own), 0)
        for number, values in enumerate(own[most].values, 1):
            shapes.append(pd.DataFrame({"rate": name, "mode": number, "time": times, "value": values}))
        for size in range(1, most + 1):
            varying = members[size].reported["varying"] if size in members else {}
            on_data = [rate["error"] for each, rate in varying.items() if stem(each) == name]
            row = {"rate": name, "modes": size, "scenarios": own[size].error(bank[name])}
            errors.append(row | {"svd": best[size].error(bank[name]), "data": np.mean(on_data or np.nan)})
    return found | {"modes": pd.concat(shapes, ignore_index=True), "mode_errors": pd.DataFrame(errors)}
