"""The worlds that a plan may meet: joint draws of a fit's posterior and of uncertain parameters, and their runs."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from epicontrol.inference import posterior_of
from epicontrol.inference.exact import moved
from epicontrol.inference.observer import Observer, moments_of, names_seen, steered, switch_times
from epicontrol.inference.posterior import Variates, drift_of
from epicontrol.language.clock import locate, merge, resolution, subdivide
from epicontrol.language.expression.evaluate import substitute
from epicontrol.language.expression.tree import Expr, Name
from epicontrol.model.structure import Structure
from epicontrol.model.system import System
from epicontrol.problems.bound import Fitted
from epicontrol.problems.description import Decisions, Description, bounds_of
from epicontrol.problems.extensive_form import extensive_form
from epicontrol.simulation.cases import Cases, draws, variables_of
from epicontrol.simulation.ensemble import Ensemble, Runs, history
from epicontrol.simulation.rollout import TRIED, PerturbedRuns, nodes_for

FEWEST_NODES = 50
MOST_NUMBERS = 8_000_000
"""Draws are run in batches whose runs hold about this many."""


@dataclass(frozen=True)
class Draws:
    """Equally likely worlds. `starts` is (states, draws), and all else has a value for each draw, by name.

    `errors` move each varying rate: they multiply one that cannot be negative, and are added to any other. `drifts` are
    the standard deviations of the rates' walks over one unit of time.
    """

    starts: np.ndarray
    constants: Mapping[str, np.ndarray]
    errors: Mapping[str, np.ndarray] = field(default_factory=dict)
    drifts: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.starts.shape[1])

    def only(self, numbers: np.ndarray) -> Self:
        tables = ({name: own[numbers] for name, own in table.items()} for table in self._tables)
        return type(self)(self.starts[:, numbers], *tables)

    def joined(self, other: Self) -> Self:
        pairs = zip(self._tables, other._tables, strict=True)
        tables = ({name: np.append(own, theirs[name]) for name, own in ours.items()} for ours, theirs in pairs)
        return type(self)(np.hstack([self.starts, other.starts]), *tables)

    @property
    def _tables(self) -> tuple[Mapping[str, np.ndarray], ...]:
        return self.constants, self.errors, self.drifts


class Worlds:
    """Draws for a plan's `description`, which has the uncertain parameters and the fit's estimates as its constants."""

    def __init__(self, description: Description, fitted: Fitted | None, seed: int, seen: bool = False) -> None:
        """If the state at the plan's start is `seen`, every draw begins there."""
        self.description, self.fitted, self.seed, self._seen = description, fitted, seed, seen
        self._drawn: dict[tuple[int, int], Draws] = {}
        self._variables = variables_of(description.uncertain, cut=True)
        rates = bounds_of(fitted.bound.without_data.rates) if fitted else {}
        self.rates = {name: span for name, span in rates.items() if name in description.system.inputs}
        times = fitted.bound.rows_and_knots if fitted else np.array([description.start])
        self.known = float(
            times[max(int(np.searchsorted(times, description.start + resolution(description.edges))) - 1, 0)]
        )
        """When the state is drawn: at the fit's last row or knot that is not after the plan's start."""

    @property
    def best(self) -> Draws:
        """The best fit alone, with any uncertain parameters at their means."""
        system = self.description.system
        constants = {name: np.array([value]) for name, value in system.constants.items()}
        errors = {name: np.array([float(self._multiplied(name))]) for name in self.rates}
        drifts = {name: np.zeros(1) for name in self.rates}
        return Draws(system.initial_state(system.constants, system.inputs)[:, None], constants, errors, drifts)

    def draw(self, count: int, stream: int) -> Draws:
        """Each `stream` has its own."""
        if (count, stream) not in self._drawn:
            self._drawn[count, stream] = self._draw(count, stream)
        return self._drawn[count, stream]

    def _draw(self, count: int, stream: int) -> Draws:
        description, structure, seed = self.description, self.description.structure, [self.seed, 2, stream]
        cases = draws(self._variables, count, seed) if self._variables else Cases()
        starts = self.best.starts.repeat(count, axis=1)
        if self._seen:
            return Draws(starts, dict(cases.values))
        states = _reached(structure, cases, self.known).repeat(count // len(cases), axis=0)
        found = Draws(states.T, dict(cases.values))
        if self.fitted:
            posterior = posterior_of(self.fitted)
            drawn, centre = posterior.draw(count, seed, self.known), posterior.centre(self.known)
            for row, name in enumerate(structure.system.states):
                states[:, row] = moved(states[:, row], centre[name], drawn[name]) if name in drawn else states[:, row]
            estimates = {name: drawn[name] for name in description.system.constants if name in drawn}
            errors = {n: drawn[n] / centre[n] if self._multiplied(n) else drawn[n] - centre[n] for n in self.rates}
            drifts = {name: drawn[drift_of(name)] for name in self.rates}
            found = Draws(states.T, {**found.constants, **estimates}, errors, drifts)
        if description.start > self.known + resolution(description.edges):
            points = cases.points if self._variables else np.empty((count, 0))
            cases = Cases(self._variables, points, np.full(count, 1 / count), given=self._given(found))
            system, times = structure.system.map(self._with_errors), np.array([self.known, description.start])
            states = np.vstack(
                [
                    Ensemble(system, structure, some, structure.equations.laws).runs(times, states=states[numbers]).last
                    for numbers, some in _batches(cases, system)
                ]
            )
        states[:, : len(structure.compartments)] = states[:, : len(structure.compartments)].clip(0)
        starts[: states.shape[1]] = states.T
        return replace(found, starts=starts)

    def posed(
        self, drawn: Draws, weights: np.ndarray, limited: np.ndarray, eased: Mapping[int, np.ndarray] = {}
    ) -> Description:
        """One plan for a few draws, whose objective is their mean by `weights`. The limits hold in the `limited`.

        An inequality whose number is in `eased` may be passed in each draw by that share of its bound.
        """
        given, limits = self._given(drawn), list(self.description.limits)
        for number, shares in eased.items():
            limit, name = limits[number], f"eased({number})"
            given[name] = shares
            sign = {"<=": 1, ">=": -1, "==": 0}[limit.relation]
            limits[number] = replace(limit, bound=limit.bound * (1 + sign * Name(name)))
        cases = Cases(points=np.empty((len(drawn), 0)), weights=weights, given=given, limited=limited)
        description = replace(self.description, limits=tuple(limits))
        return extensive_form(description.map(self._with_errors), cases, drawn.starts.T)

    def runs(
        self,
        drawn: Draws,
        decisions: Decisions,
        names: Collection[str],
        times: np.ndarray | None = None,
        drift_until: float = -np.inf,
    ) -> Iterator[Runs]:
        """The draws' runs of `names` under a policy, a batch at a time. They are sampled at every step, and at `times`.

        The rates drift from the fit's end `drift_until` some time.
        """
        description, rules = self.description, self.description.rules if decisions.by_rule else {}
        policy = {name: steps for name, steps in decisions.policy.items() if name not in rules}
        system = replace(description.system, inputs=description.system.under(policy))
        drawn = replace(drawn, starts=description.starts_under(policy, drawn.starts, drawn.constants))
        nodes = breaks = nodes_for(system, moments_of(description) if rules else description.breaks())
        if not system.euler:
            pieces = np.ceil(np.diff(nodes) / np.ptp(nodes) * FEWEST_NODES)
            pieces[0] += min(pieces[0], 6)  # A sudden start to a policy gives a sharp crest.
            nodes = subdivide(nodes, pieces)
        random = np.random.default_rng([self.seed, 3])
        few = drawn.only(np.arange(min(len(drawn), TRIED)))
        tried = self._perturbed(system, nodes, few, random, -np.inf)
        extremes = {n: np.resize(description.fixed[n], (1, len(few))) - rule.idle for n, rule in rules.items()}
        nodes = replace(tried, shifts={**tried.shifts, **extremes}).rollout().nodes
        if times is not None:
            step, nodes = np.diff(nodes).max(), merge(breaks, times)
            nodes = subdivide(nodes, np.ceil(np.diff(nodes) / step - 0.2).clip(1))
        names = {*names, *names_seen(description)} if rules else names
        batches = 1 + len(drawn) * len(nodes) * (len(names) + len(self.rates)) // MOST_NUMBERS
        for numbers in np.array_split(np.arange(len(drawn)), batches):
            perturbed = self._perturbed(system, nodes, drawn.only(numbers), random, drift_until).only(names)
            if rules:
                observer = Observer(description, nodes, names, len(numbers), self.fitted, [int(random.integers(2**63))])
                yield as_runs(perturbed, steered(perturbed, observer), switch_times(description))
            else:
                yield as_runs(perturbed, perturbed.run(perturbed.in_steps(1), names))

    def rate_paths(self, drawn: Draws, times: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
        """Each varying rate (times, draws), with its error, and drifting throughout."""
        perturbed = self._perturbed(self.description.system, times, drawn, random, times[-1])
        return {name: np.array([perturbed.at_node(name, node) for node in range(len(times))]) for name in self.rates}

    def _perturbed(
        self, system: System, nodes: np.ndarray, drawn: Draws, random: np.random.Generator, drift_until: float
    ) -> PerturbedRuns:
        usual = {name: system.inputs[name].values[0] for name in self.description.held} | dict(system.constants)
        shifts = {name: (own - usual[name])[None] for name, own in drawn.constants.items()}
        for name, error in drawn.errors.items():
            levels = np.unique(path) if np.ptp(path := system.inputs[name].at(nodes)) == 0 else path
            shifts[name] = levels[:, None] * (error - 1) if self._multiplied(name) else error[None]
            if drift_until > (since := self.fitted.bound.last_observed if self.fitted else np.inf):
                walk = Variates(len(drawn) + len(drawn) % 2, random).walk(
                    np.append(since, nodes.clip(since, drift_until))
                )
                shifts[name] = shifts[name] + drawn.drifts[name] * walk[1:, : len(drawn)]
        bounds = self.rates if drift_until > -np.inf else {}
        return PerturbedRuns(system, nodes, drawn.starts, shifts, bounds)

    def _multiplied(self, rate: str) -> bool:
        return bool(self.rates[rate][0] >= 0 < self.description.system.inputs[rate].at(self.known))

    def _given(self, drawn: Draws) -> dict[str, np.ndarray]:
        return {**drawn.constants, **{f"error({name})": own for name, own in drawn.errors.items()}}

    def _with_errors(self, expr: Expr) -> Expr:
        errors = {name: Name(f"error({name})") for name in self.rates}
        moved = {n: Name(n) * error if self._multiplied(n) else Name(n) + error for n, error in errors.items()}
        return substitute(expr, moved) if moved else expr


def _reached(structure: Structure, cases: Cases, time: float) -> np.ndarray:
    """The states (cases, states) at `time`."""
    if time <= structure.system.start:
        return Ensemble.initial(structure.system, cases).copy()
    times = np.array([structure.system.start, time])
    return np.vstack([history(structure, some, times).last for _, some in _batches(cases, structure.system)])


def _batches(cases: Cases, system: System) -> Iterator[tuple[np.ndarray, Cases]]:
    """Equally likely `cases`, in parts that an `Ensemble` can hold, each after its numbers."""
    parts = 1 + len(cases) * len(system.states) * max(5 * len(system.states), 1000 * bool(system.euler)) // MOST_NUMBERS
    for numbers in np.array_split(np.arange(len(cases)), min(parts, len(cases))):
        given = {name: own[numbers] for name, own in cases.given.items()}
        weights = np.full(len(numbers), 1 / len(numbers))
        yield numbers, Cases(cases.variables, cases.points[numbers], weights, given=given)


def as_runs(perturbed: PerturbedRuns, values: Mapping[str, np.ndarray], switches: Any = ()) -> Runs:
    """From `values` (nodes, runs). Each jump of an input gets a sample on either side, as does each of `switches`."""
    system, nodes = perturbed.system, perturbed.nodes
    stepped = {name: steps for name, steps in system.inputs.items() if not steps.linear}
    jumps = np.concatenate([[], *(steps.jumps for steps in stepped.values() if not system.euler)])
    twice = np.setdiff1d(locate(nodes, jumps if system.euler else np.append(jumps, switches)), [0, len(nodes) - 1])
    at = np.sort(np.append(np.arange(len(nodes)), twice))
    side = (np.diff(at, prepend=-1) == 0) * 1.0 - (np.diff(at, append=-1) == 0)
    before = at - ((side < 0) | (at == at[-1]) & (not system.euler))
    found = {}
    for name, own in values.items():
        rows, shared = before if name in stepped else at, not own.strides[1]  # One row may be broadcast to all runs.
        found[name] = own[rows, 0] if shared else own[rows].T
    states = [name for name in system.states if name in values]
    return Runs.equally_likely(nodes[at], side, found, states, perturbed.starts.shape[1])


def replayed(structure: Structure, fitted: Fitted, times: np.ndarray, count: int, seed: int) -> Iterator[Runs]:
    """Runs of a fitted model from its start, a batch at a time, in draws of the posterior and of uncertain parameters.

    `structure` has those as its constants. Each run takes up its own draw of a `restart`'s state.
    """
    system, equations, posterior = structure.system, structure.equations, posterior_of(fitted)
    model, nodes, random = equations.model, nodes_for(system, times), np.random.default_rng([seed, 4])
    batches = 1 + count * len(nodes) * len(system.states + system.given) // MOST_NUMBERS
    rates = {name: span for name, span in bounds_of(fitted.bound.without_data.rates).items() if name in system.inputs}
    for batch in range(batches):
        paths = posterior.paths(size := 2 * -(-count // (2 * batches)), random)
        drawn = {name: own[-1] for name, own in paths.values.items() if name in system.constants}
        if model.uncertain:
            drawn |= draws(variables_of(model.uncertain, cut=True), size, [seed, 4, batch]).values
        starts = Ensemble.initial(system, Cases(weights=np.ones(size), given=drawn)).T
        shifts = {name: (own - system.constants[name])[None] for name, own in drawn.items()}
        for name in rates:
            shifts[name] = paths.between(name, nodes) - system.inputs[name].at(nodes.clip(max=paths.nodes[-1]))[:, None]
        whole = PerturbedRuns(system, nodes, starts, shifts, rates)
        values = whole.run(whole.rollout(), system.states + system.given)
        if model.restart and (first := int(locate(nodes, paths.nodes[-1]))) < len(nodes) - 1:
            centre, known = posterior.centre(float(paths.nodes[-1])), model.restart.values
            restarts = {name: moved(state, centre[name], paths.values[name][-1]) for name, state in known.items()}
            signed = known.keys() & equations.auxiliary.keys()
            restarts |= {name: known[name] + paths.values[name][-1] - centre[name] for name in signed}
            restarts = equations.restarted({name: values[name][first] for name in system.states}, restarts)
            starts = np.array([restarts[name] for name in system.states])
            later = {name: own[min(first, len(own) - 1) :] for name, own in shifts.items()}
            rest = PerturbedRuns(system, nodes[first:], starts, later, rates)
            for name, own in rest.run(rest.rollout(), system.states).items():
                values[name][first:] = own
        yield as_runs(whole, values)
