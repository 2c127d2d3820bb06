"""What comes back. A result always has a status and a message; its tables exist only if it was solved."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from epicontrol.errors import Check, InputError, SolveError
from epicontrol.language.clock import Clock, moments
from epicontrol.language.declaration import Declaration
from epicontrol.language.steps import Steps
from epicontrol.model.equations import in_any_case
from epicontrol.model.model import Model
from epicontrol.problems.bound import Fitted
from epicontrol.problems.closed_loop import ClosedLoop
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions, Description, Span
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.simulate import Simulate
from epicontrol.simulation.ensemble import Runs
from epicontrol.simulation.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

Matched = Literal["run", "steps", "rates"]
"""What a fit brings near the data: one whole run, each step from the row before, or the rates that the rows imply."""


class Recipe(NamedTuple):
    """How a result was asked for, so that a backtest or a saved study can repeat it."""

    method: Declaration | None = None
    seed: int = 0
    extended: bool = False


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """What every result has. A problem that could not be solved has one too, but its tables raise `SolveError`."""

    saved: ClassVar[tuple[str, ...]] = ("status", "message", "r0", "r0_at", "seconds")

    problem: Simulate | Fit | Forecast | Control | ClosedLoop
    status: str
    """"optimal", "feasible" or "solved" with an answer; "infeasible" or "failed" without."""
    message: str
    """The answer in a sentence, or why there is none."""
    warnings: tuple[str, ...] = ()
    """What to know before trusting the answer, as sentences."""
    checks: tuple[Check, ...] = ()
    """Each has a `name`, whether it `passed`, and a `detail`."""
    r0: float | None = None
    """The basic reproduction number, where it is defined and finite."""
    r0_at: str | None = None
    """Where `r0` is taken: at the disease-free "equilibrium", or in the population of the "start"."""
    seconds: float = 0.0
    """How long the solve took."""
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """Every DataFrame, by the stem of its file, such as "policy"."""
    recipe: Recipe = field(default_factory=Recipe)

    @property
    def ok(self) -> bool:
        """Whether there is a checked answer."""
        return self.status not in ("infeasible", "failed")

    def to_dict(self) -> dict[str, Any]:
        """This result's object in `result.json`."""
        return {key: getattr(self, key) for key in self.saved} | {"checks": [c._asdict() for c in self.checks]}

    def plot(self) -> "Figure":
        """The answer as a Matplotlib figure."""
        from epicontrol.report.page import plot

        return plot(self)

    def save(self, folder: str | PathLike[str], *, title: str | None = None) -> None:
        """Write the report, `result.json` and the tables, as `epicontrol run` does, with any fit that this follows.

        It replaces an earlier run's files there, and none of yours. The `title` is by default the folder's name.
        """
        from epicontrol.study.saving import save

        save(self, folder, title)

    def _repr_html_(self) -> str:
        from epicontrol.report.page import notebook_view

        return notebook_view(self)

    def __repr__(self) -> str:
        lines = [f"{type(self).__name__} ({self.status}): {self.message}", *(f"Warning: {w}" for w in self.warnings)]
        return "\n".join(lines)

    def _table(self, stem: str, why_absent: str = "") -> pd.DataFrame:
        """One of `tables`. If an answer may lack it, `why_absent` is the message for that."""
        if self.ok and why_absent and stem not in self.tables:
            raise InputError(why_absent)
        return self._solved(self.tables.get(stem))

    def _solved(self, value: T | None) -> T:
        """`value`; or if there is no answer, a `SolveError` that says why."""
        if not self.ok or value is None:
            raise SolveError(f"The status is '{self.status}'. {self.message}")
        return value


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Ran(Result):
    """What a simulation and a plan share. Under uncertainty `run` is the mean of `runs`, and so are the tables."""

    outcomes: Mapping[str, Any] | None = None
    """Each compartment's `peak` and `final`, the total of the `flows`, and any that are `named`.

    A plan's also has its `objective`, `infections` and `limits`, and after a fit its `probability`.
    """
    uncertainty: Mapping[str, Any] | None = None
    """How the means were taken, if the model is uncertain."""
    run: Run | None = None
    runs: Runs | None = None

    @property
    def bands(self) -> pd.DataFrame:
        """Each compartment's quantiles: a row for each time and `quantile`."""
        return self._spread("bands")

    @property
    def deviations(self) -> pd.DataFrame:
        """Each compartment's standard deviation."""
        return self._spread("deviations")

    def _spread(self, name: str) -> pd.DataFrame:
        return self._table(name, f"Nothing in this model is uncertain, so it has no {name}. Give it `uncertain`.")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Simulation(Ran):
    """What `solve` returns for a `Simulate`. Its status is "solved" or "failed"."""

    saved = (*Result.saved, "outcomes", "uncertainty")

    problem: Simulate

    @property
    def controls(self) -> pd.DataFrame:
        """The values that feedback laws gave their controls."""
        return self._table("controls", "No control follows a feedback law here. Each has its history, or is idle.")

    @property
    def trajectory(self) -> pd.DataFrame:
        """Each compartment over time; under uncertainty, its mean."""
        return self._table("simulation")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimised(Result):
    """What a fit and a plan share. The status is "optimal", "feasible", "infeasible" or "failed"."""

    saved = (*Result.saved, "method", "backend", "solver", "choice", "objective", "iterations", "starts", "nearest")

    method: str
    """The name of the method that solved it."""
    backend: str
    """What that method ran on, such as "casadi"."""
    solver: str | None
    """The solver that it called, such as "ipopt", if any."""
    iterations: int
    """Over all solves: IPOPT's iterations, or the method's own epochs, passes or runs."""
    iteration: tuple[str, str] = ("iteration", "iterations")
    starts: Mapping[str, int] | None = None
    """Of a search: the `candidates` that it ranked, the starts that it `tried`, and those that `reached` the best."""
    choice: str | None = None
    """Why this method was used, where it was not named and is not the usual one."""
    objective: float | None = None
    """From the check's run. A fit's is the negative log-likelihood, less any log priors, plus any penalty."""
    nearest: Mapping[str, float | None] | None = None
    """When infeasible, the nearest value found for each limit, by its text."""
    added: Mapping[str, float] = field(default_factory=dict)
    """The values of the variables that `extend` added."""


@dataclass(frozen=True)
class PosteriorSummary:
    """What a fit reports of its posterior.

    `bands` holds the two ends of each column of the rates, in every row; and `curves` those of each observed column.
    """

    diagnostics: Mapping[str, Any]
    checks: tuple[Check, ...]
    draws: pd.DataFrame | None = None
    intervals: Mapping[str, Span] | None = None
    r0: Span | None = None
    rt: Span | None = None
    bands: Mapping[str, np.ndarray] = field(default_factory=dict)
    flows: Mapping[str, Mapping[str, float]] | None = None
    curves: Mapping[str, np.ndarray] = field(default_factory=dict)


class Inference(NamedTuple):
    """How a fit's result works out what it is seldom asked for."""

    summary: Callable[["FitResult"], PosteriorSummary]
    profile: Callable[["FitResult", str, Iterable[float] | None], pd.DataFrame]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitResult(Optimised):
    """What `solve` returns for a `Fit`."""

    saved = (
        *Optimised.saved,
        *("loss", "parameters", "intervals", "varying", "penalty", "validation", "open", "binding"),
        *("columns", "end", "end_state", "rt", "turning"),
        *("r0_interval", "rt_interval", "aic", "posterior", "flows", "priors"),
    )

    problem: Fit
    matched: Matched = "run"
    loss: float | None = None
    """`objective` less the part that a perfect fit would also have."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    """The estimated constants, by name."""
    aic: float | None = None
    """Akaike's criterion. It counts the spreads, and each rate's degrees of freedom. None without a likelihood."""
    varying: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Each varying rate's `smoothness`, `future`, `degrees_of_freedom`, and `first` and `last` values."""
    validation: tuple[Mapping[str, Any], ...] = ()
    """The settings that were tried on the validation rows, each with its `error` in percent."""
    open: tuple[str, ...] = ()
    """The estimates and compartments that the data do not determine."""
    binding: tuple[str, ...] = ()
    """The limits that shape the fit."""
    columns: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Each observed column's `noise`, `sd`, `rows` and errors."""
    end: float | date | None = None
    """The time of the last fitted row."""
    end_state: Mapping[str, float] | None = None
    """The compartments at `end`."""
    rt: float | None = None
    """The reproduction number at `end`, if rates vary."""
    turning: Mapping[str, Mapping[str, Any] | None] = field(default_factory=dict)
    """With varying rates, the `time` and `date` of `r0_below_1` and of `growth_stops`."""
    penalty: float | None = None
    """A regression's λ."""
    solution: Fitted | None = None
    found: Any = None
    """The method's `Solution`, from which the rest follows. It is what a saved fit holds."""
    curves: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    inference: Inference | None = None
    members: Mapping[int, "FitResult"] = field(default_factory=dict)
    """From a reduced basis, the fits of which this is the mean, by their number of modes."""

    def to_dict(self) -> dict[str, Any]:
        keys = ("status", "loss", "parameters", "varying", "end_state", "rt")
        members = {str(size): {key: getattr(own, key) for key in keys} for size, own in self.members.items()}
        return super().to_dict() | ({"members": members} if members else {})

    @property
    def summary(self) -> PosteriorSummary:
        """It is worked out when first asked for."""
        if not (self.solution and (inference := self.inference)):
            return PosteriorSummary({}, ())
        return (self.solution.source or self.solution).remembered("summary", lambda: inference.summary(self))

    @property
    def intervals(self) -> Mapping[str, Span] | None:
        """Each estimate's 95% interval, from the posterior. None if that could not be found: `posterior` says why."""
        return self.summary.intervals

    @property
    def r0_interval(self) -> Span | None:
        """The same for `r0`."""
        return self.summary.r0

    @property
    def rt_interval(self) -> Span | None:
        """The same for `rt`."""
        return self.summary.rt

    @property
    def flows(self) -> Mapping[str, Mapping[str, float]] | None:
        """Each flow's total up to `end`, as its `value`, `lower` and `upper`."""
        return self.summary.flows

    @property
    def posterior(self) -> Mapping[str, Any] | None:
        """The `method` by which it was found, its diagnostics, and a `message` that says what they mean."""
        summary = self.summary
        return {**summary.diagnostics, "message": " ".join(c.detail for c in summary.checks)} if self.ok else None

    @property
    def draws(self) -> pd.DataFrame:
        """1,000 joint draws from the posterior: each estimate; and R0, or with varying rates the last Rt."""
        if (draws := self._solved(self.summary).draws) is None:
            raise SolveError(self.summary.checks[0].detail)
        return draws

    def profile(self, name: str, values: Iterable[float] | None = None) -> pd.DataFrame:
        """The best fit with one estimate held at each of some `values`, by default across its 95% interval.

        The columns are `name`, the `objective`, its `deviance` from the best, whether that is `inside` the interval,
        and the other estimates.
        """
        return self._solved(self.inference).profile(self, name, values)

    def with_posterior(self) -> Self:
        """With the posterior's checks and tables, as a study reports them."""
        summary = self.summary
        if not summary.checks or summary.checks[0] in self.checks:
            return self
        tables = {**self.tables, **({"rates": self.rates} if self.varying else {})}
        tables |= {} if summary.draws is None else {"draws": summary.draws}
        warnings = (*self.warnings, *(check.detail for check in summary.checks if not check.passed))
        return replace(self, tables=tables, checks=(*self.checks, *summary.checks), warnings=warnings)

    @property
    def model(self) -> Model:
        """The model with the estimates in place, and its start settled.

        It restarts from `end_state` if that was read from the data, or if uncertain rates would stray from them. Its
        growth fades only if the fit says so, since that stands for the responses that a simulation or a plan states.
        """
        if len(self.members) > 1:
            raise InputError(f"{several_members(self.members)}, or in Python take .members[{max(self.members)}].model.")
        return self.mean_model

    @property
    def priors(self) -> dict[str, dict[str, Any]]:
        """The prior of each estimate that has one: as it was stated, or as it was learnt from other groups."""
        return {name: own.prior.to_dict() for name, own in self.problem.estimate.items() if own.prior}

    @property
    def estimates(self) -> dict[str, float | Steps]:
        """The constants, and the rates up to the last fitted row, as values for the model."""
        return {**self.parameters, **self._solved(self.solution).held(self.varying)}

    @property
    def unstated_futures(self) -> list[str]:
        """The varying rates for which the problem states no future."""
        return [name for name in self.varying if not (self.problem.future or self.problem.varying[name].future)]

    @cached_property
    def mean_model(self) -> Model:
        """With the members' mean rates. It is for display: its run is not the mean of theirs."""
        solution = self._solved(self.solution)
        unasked = [name for name in self.unstated_futures if name in solution.decisions.fading]
        model = solution.bound.model.with_values(
            **self.parameters, **{**solution.decisions.policy, **solution.held(unasked)}
        )
        initial = [value.names for value in in_any_case(model).initial.values()] if model.uncertain else []
        known = self.problem.states or (model.uncertain and not any(model.uncertain.keys() & own for own in initial))
        return model.replace(restart=self.restart) if known else model

    @property
    def restart(self) -> dict[str, Any]:
        """The whole state at `end`, as a model's `restart`."""
        solution = self._solved(self.solution)
        others = solution.bound.without_data.structure.equations.other_states
        return {"time": self.end, "state": self.end_state, "others": {n: float(solution.run[n][-1]) for n in others}}

    @property
    def observed(self) -> pd.DataFrame:
        """Each observed column, as it was read."""
        return self._table("observed")

    @property
    def fitted(self) -> pd.DataFrame:
        """Each observed column, as the model gives it. Rows after `end` are forecasts."""
        return self._table("fitted")

    @property
    def rates(self) -> pd.DataFrame:
        """The varying rates, the parameters tied to them, and Rt; then the `_lower` and `_upper` end of each."""
        if self.ok and not self.varying:
            raise InputError("This fit has constants only; they are in .parameters. Name rates in varying.")
        rates, bands = self._table("rates"), self.summary.bands
        ends = {
            f"{name}_{end}": own for name in bands for end, own in zip(("lower", "upper"), bands[name], strict=True)
        }
        return pd.concat([rates, pd.DataFrame({name: own for name, own in ends.items() if name not in rates})], axis=1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ForecastResult(Result):
    """What `solve` returns for a `Forecast`. Its status is "solved" or "failed".

    Scores are by model: "epicontrol", the baselines, and any that it was compared with.
    """

    saved = (
        *("status", "message", "seconds", "origins", "failed_origins"),
        *("wis_ratios", "coverage", "wis", "scored", "by_horizon", "by_location", "by_target"),
        *("absolute_errors", "percentage_errors", "mean_percentage_errors"),
    )

    problem: Forecast
    origins: tuple[float | date, ...] = ()
    """The origins that have a forecast."""
    failed_origins: tuple[float | date, ...] = ()
    """Those that have none."""
    wis_ratios: Mapping[str, float] = field(default_factory=dict)
    """Our mean WIS over each other model's, on the forecasts that both made."""
    coverage: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """The shares of outcomes within the "50" and "95" percent intervals."""
    wis: Mapping[str, float] = field(default_factory=dict)
    """The mean weighted interval score."""
    scored: Mapping[str, int] = field(default_factory=dict)
    """How many forecasts that mean is over."""
    by_horizon: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """`wis`, `wis_ratios`, `coverage` and `scored` for each horizon, if there are several."""
    by_location: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The same for each location."""
    by_target: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The same for each target."""
    absolute_errors: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """Means over the scored rows, by model and then by column."""
    percentage_errors: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """The same in percent."""
    mean_percentage_errors: Mapping[str, float] = field(default_factory=dict)
    """Each model's mean of those over the columns."""
    members: tuple[str, ...] = ()
    """The forecasts of which this is the mean, if it is an ensemble."""
    lines: pd.DataFrame | None = None
    """Every model's forecasts, on the model's clock."""
    scored_lines: pd.DataFrame | None = None
    """Those that are scored, with what was observed."""

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | ({"members": self.members} if self.members else {})

    @property
    def forecast(self) -> pd.DataFrame:
        """A row for each origin, target, horizon and quantile, in the hubverse's columns."""
        return self._table("forecast")

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each origin, target, horizon and model that has an observation to be scored against."""
        why_absent = "No rows follow the forecast's origin, so nothing is scored. Give origins, or until."
        return self._table("scores", why_absent)


def table(clock: Clock, times: np.ndarray, columns: Mapping[str, Any]) -> pd.DataFrame:
    """`time`, then `date` where the model has dates, then `columns`."""
    dates = {"date": moments(clock, times)} if clock.origin else {}
    first = {"time": times, **dates}
    if first.keys() & columns.keys():
        return pd.concat([pd.DataFrame(first), pd.DataFrame(dict(columns))], axis=1)
    return pd.DataFrame({**first, **columns})


def several_members(sizes: Collection[int]) -> str:
    return (
        f"The fit is the mean of {len(sizes)} members, and a plan or a simulation needs one. "
        f"Choose it in the fit's method, as in sizes = {max(sizes)}"
    )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Plan(Optimised, Ran):
    """What `solve` returns for a `Control`.

    Where no plan meets the limits, `outcomes` are those of the one that comes nearest.
    """

    saved = (
        *Optimised.saved,
        "outcomes",
        "baseline",
        "uncertainty",
        "law",
        "prices",
        "search",
        "relaxation",
        "windows",
        "probability",
        "review_by",
        "best_fit",
        "alternatives",
        "chosen",
        "horizon",
        "decision",
        "rule",
    )

    problem: Control
    chosen: Mapping[str, float] | None = None
    """The value of each name in `choose`."""
    horizon: float | None = None
    """The plan's length: as it was stated, or as it was chosen."""
    decision: Mapping[str, float] | None = None
    """With `replan`, each control's value from the start. What follows `review_by` is only an outlook."""
    margins: Mapping[str, Steps] = field(default_factory=dict)
    rule: str | None = None
    """If controls follow rules, those in a sentence. The `policy` is what they do in the best fit."""
    baseline: Mapping[str, Any] | None = None
    """The `outcomes` of doing nothing."""
    description: Description | None = None
    idle_run: Run | None = None
    idle_runs: Runs | None = None
    drawn_runs: Runs | None = None
    drawn_idle_runs: Runs | None = None
    law: Mapping[str, Any] | None = None
    """By feedback, the law's `perception`, `cost`, `look_ahead` and `on`."""
    optimum: "Plan | None" = None
    """By feedback or by rule, the true optimum to compare with."""
    prices: Mapping[str, float] | None = None
    """For each limit, the change in the objective for each unit that its bound rises; 0 where it does not bind.

    A limit over time has its bound raised at all times. What is chosen has the price of any bound that it is on.
    None unless the plan is the optimum of one smooth program.
    """
    search: str | None = None
    """What settled the levels or windows: "enumeration", "bonmin" or "window". It is "rule" for rules, and "none" if
    every control is fixed."""
    relaxation: float | None = None
    """The objective if controls with levels could take any value between them, for any length of time."""
    windows: Mapping[str, Mapping[str, float | None]] | None = None
    """The `start`, `end` and `level` of each control with a window."""
    probability: float | None = None
    """The share of fresh draws in which every limit holds, to 1%; with `replan`, in which later plans can keep them.

    None unless it follows a fit, or one was asked for.
    """
    review_by: float | date | None = None
    """With varying rates, the last time up to which that probability holds though they drift as they have.

    With `replan`, it is when the next plan is due.
    """
    best_fit: Mapping[str, float] | None = None
    """The `objective` and the `probability` of the plan for the best fit alone, where this one is for the draws."""
    best_fit_policy: Mapping[str, Steps] = field(default_factory=dict)
    alternatives: tuple[Mapping[str, Any], ...] = ()
    """Other strategies that cost under 5% more: each one's `objective`, `message`, `warnings` and `outcomes`."""
    alternative_runs: tuple[Run, ...] = ()
    trail: Any = None
    """What the solver leaves for this plan's neighbours in a scan."""

    def to_dict(self) -> dict[str, Any]:
        keys = ("status", "method", "objective", "outcomes")
        return super().to_dict() | {"optimum": self.optimum and {key: getattr(self.optimum, key) for key in keys}}

    @property
    def cost(self) -> float:
        """The objective, with the sign that makes smaller better."""
        return self._solved(self.objective) * (1 if self.problem.minimize else -1)

    @property
    def costates(self) -> pd.DataFrame:
        """What one more person in each compartment, at each time, would add to the objective."""
        return self._table("costates", "Only a plan for one case, with a fixed end and a free policy, has costates.")

    @property
    def policy(self) -> pd.DataFrame:
        """Each control. A row holds from its time until the next row's, and the last until the horizon."""
        return self._table("policy")

    @property
    def decisions(self) -> Decisions:
        """The `policy` or else the `nearest_policy`, in the form that a solver starts from."""
        policy, description = self.nearest_policy if self.status == "infeasible" else self.policy, self.description
        assert description
        held = description.structure.equations.held
        chosen = {held[name]: Steps.constant(value) for name, value in (self.chosen or {}).items()}
        steps = {name: Steps.of(policy["time"], policy[name]) for name in description.ranges}
        return Decisions(policy=steps | chosen, by_rule=bool(description.rules))

    @property
    def nearest_policy(self) -> pd.DataFrame:
        """Where no plan meets the limits, the policy that comes nearest."""
        if "nearest_policy" not in self.tables:
            raise InputError(f"Only an infeasible plan has a nearest policy, and this one is {self.status}.")
        return self.tables["nearest_policy"]

    @property
    def trajectory(self) -> pd.DataFrame:
        """Each compartment under the plan; under uncertainty, its mean."""
        return self._table("trajectory")


class Fan(NamedTuple):
    """A value over all worlds: its `quantiles` (0, 2.5%, 25%, 50%, 75%, 97.5% and 1) at `times`, and any `limit`."""

    times: np.ndarray
    quantiles: np.ndarray
    limit: np.ndarray | None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ClosedLoopResult(Result):
    """What `solve` returns for a `ClosedLoop`. Its status is "solved" or "failed"."""

    saved = (
        *("status", "message", "seconds", "count", "held", "held_interval", "cost_ratio", "objective", "excess"),
        *("changes", "failed_solves", "failed_worlds"),
    )

    problem: ClosedLoop
    count: int = 0
    """The number of worlds."""
    held: float = np.nan
    """The share of them in which every limit held, to 1%."""
    held_interval: Span = (np.nan, np.nan)
    """Its 95% interval."""
    cost_ratio: float | None = None
    """The median of the objective over the optimum with the world known."""
    objective: float = np.nan
    """The median objective."""
    excess: Mapping[str, float] | None = None
    """Where a limit broke, the `median` and the `worst` excess, as shares of its bound."""
    changes: float = np.nan
    """The median number of times at which some control moved by over 1% of its range."""
    failed_solves: int = 0
    """The later plans that could not be made. Each time, the last plan was kept."""
    failed_worlds: int = 0
    """The worlds that could not be run. Each counts as one in which a limit broke."""
    fans: Mapping[str, Fan] = field(default_factory=dict)
    plan: Plan | None = None
    """The plan with which every world began."""

    @property
    def strategy(self) -> str:
        """In a few words."""
        control = self.problem.control
        if control.replan and control.replans:
            return f"A new plan every {control.outline().clock.length(control.replan).removeprefix('1 ')}"
        return "The rule" if control.has_rules else "One plan" if control.outline().controls else "The fixed policy"

    @property
    def worlds(self) -> pd.DataFrame:
        """A row for each: its drawn constants, and how the strategy fared there."""
        return self._table("worlds")

    @property
    def world_policies(self) -> pd.DataFrame:
        """Each control as it was applied in each world. A row holds from its time until that world's next."""
        return self._table("world_policies")
