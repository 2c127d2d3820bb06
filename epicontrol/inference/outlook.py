"""What a fitted model gives beyond its estimates: its runs past the last row, its rates and Rt."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import SolveError
from epicontrol.language.clock import locate, merge, resolution
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import TIME, Expr, Name, call
from epicontrol.model.reproduction import disease_free, effective_numbers
from epicontrol.model.system import System
from epicontrol.problems.bound import BoundFit, Fitted
from epicontrol.problems.description import Decisions, Description, Series, Span, at_any_time
from epicontrol.problems.results import table
from epicontrol.simulation.rollout import Rollout
from epicontrol.simulation.run import Run, mean_run


class Outlook:
    """Runs of a fitted model from its last observed row onwards."""

    def __init__(self, bound: BoundFit) -> None:
        self.description, self._bound = bound.without_data, bound
        self._known, self._states = bound.last_observed, bound.states

    def run(self, past: Run, decisions: Decisions, rows: Iterable[Series]) -> Run:
        """`past` carried on through these rows. It is taken up early enough for each row's whole interval."""
        times, state = self.taken_up(past, rows)
        return self._bound.integrator.run(times, decisions.constants, decisions.policy, state)

    def taken_up(self, past: Run, rows: Iterable[Series]) -> tuple[np.ndarray, np.ndarray]:
        """The times at which `run` is sampled, and the state at the first."""
        times = np.concatenate([[], *(each.moments.ravel() for each in rows)])
        sample = max(int(past.index(times.min(initial=self._known))), 0)
        begin, system = past.times[sample], self.description.system
        ends = np.array([begin, times.max(initial=begin + (system.euler or 1e-3))])
        state = np.array([past[name][sample] if name in past.states else 0.0 for name in system.states])
        return merge(ends, times), state

    def ahead(self, fitted: Fitted, rows: Collection[Series]) -> Run:
        """A fit carried on through these rows: the mean of its members' runs, if it has any."""
        runs = [self.run(each.run, each.decisions, rows) for each in fitted.members or (fitted,)]
        return mean_run(runs, [*fitted.decisions.policy, *fitted.decisions.constants])

    def origin(self, past: Run, decisions: Decisions) -> Run:
        """The run whose last state a forecast or a plan starts from.

        That is `past`, unless the table gives the compartments. Then it is the weighted mean of the runs from each of
        the last complete rows to the end.
        """
        if not (readings := self._states):
            return past
        end, weights, names = self.description.end, readings.weights, list(readings.exprs)
        times, states = readings.times[-len(weights) :], readings.at(decisions.constants).T[-len(weights) :].clip(0)
        states = self.advanced(states, times, np.full(len(times), end), decisions)
        if not (sound := np.isfinite(states).all(axis=1)).any():
            raise SolveError(
                "The model cannot be run from the last complete row to the end. End the fit there with until."
            )
        mean = np.average(states[sound], axis=0, weights=weights[sound]).clip(0)
        return Run.of_states(np.array([end]), names, mean[:, None])

    def advanced(self, states: np.ndarray, starts: np.ndarray, ends: np.ndarray, decisions: Decisions) -> np.ndarray:
        """Each row of `states` (rows, compartments), run from its time in `starts` to that in `ends`."""
        if euler := self.description.system.euler:
            return self._stepped(states, starts, np.round((ends - starts) / euler).astype(int), decisions)
        states = states.copy()
        for row in np.flatnonzero(starts < ends):
            run = self.onward(np.array([starts[row], ends[row]]), states[row], decisions)
            states[row] = run.state(-1)[: states.shape[1]]
        return states

    def _stepped(self, states: np.ndarray, starts: np.ndarray, counts: np.ndarray, decisions: Decisions) -> np.ndarray:
        """`advanced` for an Euler model: one batch, in which each run has its own clock and its own count of steps."""
        system, found = self.description.system, states.copy()
        assert system.euler
        rates = {name: system.rates[name] for name in self.description.structure.compartments}
        inputs, elapsed = {**system.inputs, **decisions.policy}, system.euler * np.arange(max(counts.max(), 0) + 1)
        system = replace(system, rates=rates, inputs=inputs, constants=decisions.constants)
        times = starts + elapsed[:-1, None]
        given = np.stack([*(steps.at(times) for steps in inputs.values()), times], axis=1)
        for count, later in enumerate(Rollout(system, elapsed, [*inputs, TIME]).batch(states.T, given), 1):
            found[counts == count] = later.T[counts == count]
        return found

    def onward(self, times: np.ndarray, compartments: np.ndarray, decisions: Decisions) -> Run:
        """A run from these compartments at `times[0]`, with every total at 0."""
        state = np.pad(compartments, (0, len(self.description.system.states) - len(compartments)))
        return self._bound.integrator.run(times, decisions.constants, decisions.policy, state)

    def through_blanks(self, past: Run, decisions: Decisions) -> Run:
        """`past`, with the rates' futures in place over any blank rows at its end."""
        if not self.description.rates or self._known == self.description.end:
            return past
        return self._bound.integrator.run(np.unique(past.times), decisions.constants, decisions.policy)

    def read(self, run: Run, rows: Mapping[str, Series]) -> dict[str, np.ndarray]:
        """The model's value in each row. A step that falls on a row counts there, as it does in the fit."""
        steps = {name: each for name, each in self.description.system.inputs.items() if not each.linear}
        return {
            name: own.knowing({key: each.at(own.times) for key, each in steps.items()}).along(run)
            for name, own in rows.items()
        }

    def predict(self, past: Run, decisions: Decisions, rows: Mapping[str, Series]) -> dict[str, np.ndarray]:
        return self.read(self.run(past, decisions, rows.values()), rows)


@dataclass(frozen=True)
class Sampled:
    """The `values` (nodes, runs) of some names in a batch of `count` runs."""

    nodes: np.ndarray
    values: Mapping[str, np.ndarray]
    count: int

    def read(self, rows: Series) -> np.ndarray:
        """The series' expression: (rows, runs)."""
        values = {name: own[:, None] for name, own in rows.data.items()}
        for key, (name, times) in rows.reads(self.values).items():
            nearest = locate(self.nodes, times)
            on_nodes = np.allclose(self.nodes[nearest], times, rtol=0, atol=resolution(self.nodes))
            values[key] = self.values[name][nearest] if on_nodes else self.between(name, times)
        return np.broadcast_to(numeric(rows.loss, values), (len(rows.times), self.count))

    def between(self, name: str, times: np.ndarray) -> np.ndarray:
        """A name at other `times`: straight between the nodes, and level beyond them."""
        place = np.interp(times, self.nodes, np.arange(len(self.nodes)))
        rows, share = self.values[name], (place % 1)[:, None]
        return np.asarray((1 - share) * rows[place.astype(int)] + share * rows[np.ceil(place).astype(int)])

    def excesses(self, description: Description) -> Iterator[np.ndarray]:
        """By how much each run breaks each stated limit at these nodes, in units of its tolerance."""
        values, close = dict(self.values), resolution(np.array([description.start, description.end]))

        def during(span: Span | None, expr: Expr) -> np.ndarray:
            first, last = span or (description.end, description.end)
            rows = np.broadcast_to(numeric(expr, values), (len(self.nodes), self.count))
            return np.asarray(rows[(first - close <= self.nodes) & (self.nodes <= last + close)])

        for name, peak in description.peaks.items():
            values[name] = during(peak.during, peak.value).max(axis=0, initial=-np.inf)
        for limit in (limit for limit in description.limits if limit.stated and limit.names <= values.keys()):
            value, bound = during(limit.during, limit.value), during(limit.during, limit.bound)
            over = (value - bound) / np.where(bound != 0, np.abs(bound), np.abs(value).max(axis=0, initial=1e-300))
            over = {"<=": over, ">=": -over, "==": np.abs(over)}[limit.relation]
            yield over.max(axis=0, initial=-np.inf) / limit.tolerance


def names_read(system: System, exprs: Iterable[Expr]) -> list[str]:
    """The system's names that these expressions read, at a row's time or before it."""
    read = at_any_time(name for expr in exprs for name in expr.names)
    return [name for name in (*system.states, *system.given) if name in read]


def past_run(bound: BoundFit, decisions: Decisions, times: np.ndarray, whole: bool = False) -> Run:
    """The fitted model over its rows: as the table gives it if it does, unless it must be one `whole` run."""
    if bound.states and not whole:
        return data_run(bound, decisions, times)
    return bound.integrator.run(times, decisions.constants, decisions.policy)


def data_run(bound: BoundFit, decisions: Decisions, times: np.ndarray | None = None) -> Run:
    """The compartments as the table gives them, and straight between its complete rows."""
    assert bound.states
    times, states = bound.rows_and_knots if times is None else times, bound.states.at(decisions.constants).clip(0)
    return run_of(bound, decisions, times, np.array([np.interp(times, bound.states.times, own) for own in states]))


def run_of(bound: BoundFit, decisions: Decisions, times: np.ndarray, states: np.ndarray) -> Run:
    run = Run.of_states(times, bound.without_data.structure.compartments, states)
    inputs = {name: steps.at(times) for name, steps in {**bound.without_data.system.inputs, **decisions.policy}.items()}
    return replace(run, values={**run.values, **inputs, **decisions.constants, TIME: times})


WAVE = 1.25
"""A rise in the number infected by more than this factor is a new wave."""


def reported_rates(description: Description) -> dict[str, Expr]:
    """The varying rates, and the parameters that are tied to them."""
    equations = description.structure.equations
    tied = [name for name, value in equations.model.parameters.items() if isinstance(value, str | Expr)]
    resolved = {name: equations.resolve(Name(name)) for name in [*description.rates, *tied, *equations.laws]}
    return {name: expr for name, expr in resolved.items() if expr.names & description.rates.keys()}


def rate_table(description: Description, run: Run, times: np.ndarray) -> pd.DataFrame:
    """The `reported_rates`, and Rt."""
    structure, at = description.structure, run.index(times)
    columns = {name: run.of(expr)[at] for name, expr in reported_rates(description).items()}
    if structure.infected:
        rt = effective_numbers(structure, {name: run[name][at] for name in run.values}, len(times))
        columns[rt_name(description)] = rt
    return table(description.clock, times, columns)


def turning_points(
    description: Description, fitted: System, run: Run, times: np.ndarray
) -> dict[str, dict[str, Any] | None]:
    """The first of `times` from which the rates give an R0 of 1 or less, and from which the infected do not grow.

    Only a turn that lasts counts: it holds in the last row, and no new wave comes in between.
    """
    structure, at = description.structure, run.index(times)
    values, nobody = {name: run[name][at] for name in run.values}, disease_free(structure, fitted).values
    r0 = effective_numbers(structure, values | {name: nobody[name] for name in structure.compartments}, len(times))
    hosts = next(iter(structure.populations.values())).infected.names
    growth = run.of(call("+", *(description.system.rates[name] for name in sorted(hosts))))[at]
    infected = np.sum([values[name] for name in sorted(hosts)], axis=0)
    before_a_wave = np.maximum.accumulate(infected[::-1])[::-1] > WAVE * infected
    lasting = ~np.logical_or.accumulate(before_a_wave[::-1])[::-1]
    found: dict[str, dict[str, Any] | None] = {}
    for key, above in (("r0_below_1", r0 > 1), ("growth_stops", growth > 0)):
        turns = times[1:][above[:-1] & ~above[1:] & lasting[1:] & ~above[-1]].tolist()
        found[key] = _moment(description, turns[0]) if turns else None
    return found


def _moment(description: Description, time: float) -> dict[str, Any]:
    return {"time": time, "date": description.clock.moment(time)} if description.clock.origin else {"time": time}


def rt_name(description: Description) -> str:
    return "Rt (computed)" if "Rt" in description.structure.equations.model.parameters else "Rt"
