"""What can be seen of some worlds as they unfold: their course so far, the rows that they report, and what rules do."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from epicontrol.inference import posterior_of
from epicontrol.inference.exact import moved
from epicontrol.inference.outlook import Sampled, names_read
from epicontrol.language.clock import locate, merge, resolution
from epicontrol.language.expression.evaluate import numeric
from epicontrol.problems.bound import Fitted
from epicontrol.problems.description import Description
from epicontrol.simulation.cases import Cases
from epicontrol.simulation.ensemble import history
from epicontrol.simulation.rollout import PerturbedRuns


def names_seen(description: Description) -> set[str]:
    """Those of the system's names that the rules and the rows read."""
    rules = description.rules.values()
    exprs = [expr for rule in rules for expr in (rule.on.gap, rule.off.gap, rule.level)]
    return set(names_read(description.system, [*exprs, *(own.rows.loss for own in description.reported.values())]))


def switch_times(description: Description) -> np.ndarray:
    """When a rule may change an input: at each step, and each of its control's delays after that."""
    lags = [lag for control, lag in description.system.delays.values() if control in description.rules]
    return merge(description.edges, np.add.outer(lags, description.edges).ravel())


def moments_of(description: Description) -> np.ndarray:
    """The times at which a run under rules must stop: its breaks, its switches, and those that the readings need."""
    return merge(description.breaks(), np.append(switch_times(description), _read_at(description)))


def _read_at(description: Description) -> np.ndarray:
    moments = [own.rows.moments[:, own.newest(t)] for own in description.reported.values() for t in description.edges]
    return np.concatenate([[], *(own.ravel() for own in moments)])


class Observer:
    """Keeps the values of some `names` at each of `nodes`, in `count` worlds, as it is told them.

    Rows have the noise of the `fitted` model, or none without one. Each row has its own stream of the `seed`, so it is
    the same whatever else is asked for, and whatever happens later.
    """

    def __init__(
        self,
        description: Description,
        nodes: np.ndarray,
        names: Collection[str],
        count: int,
        fitted: Fitted | None = None,
        seed: Sequence[int] = (),
    ) -> None:
        self.description, self.nodes, self._fitted, self._seed = description, nodes, fitted, seed
        moments = [own.rows.moments[:, len(own.known) :].ravel() for own in description.reported.values()]
        earlier = np.concatenate([[], *moments]).clip(description.structure.system.start)
        self._past = np.unique(earlier[earlier < nodes[0] - resolution(nodes)])
        times = np.append(self._past, nodes)
        self._course = Sampled(times, {name: np.full((len(times), count), np.nan) for name in names}, count)
        self.values = {name: own[len(self._past) :] for name, own in self._course.values.items()}
        """Each name's (nodes, worlds). Whoever runs the worlds fills these in."""
        self._on = {name: np.full(count, rule.was_on) for name, rule in description.rules.items()}
        self._since = {name: np.full(count, rule.since) for name, rule in description.rules.items()}
        self._rows: dict[tuple[str, int], np.ndarray] = {}

    def rows(self, symbol: str, numbers: Sequence[int] | np.ndarray) -> np.ndarray:
        """Some rows (rows, worlds) of one of the description's `reported`, as they stand once they are finished."""
        for number in (number for number in numbers if (symbol, number) not in self._rows):
            self._rows[symbol, number] = self._row(symbol, number)
        return np.reshape([self._rows[symbol, number] for number in numbers], (-1, self._course.count))

    def decide(self, node: int) -> dict[str, np.ndarray]:
        """What the rules set their controls to at a step's start. A blank row leaves a rule as it is."""
        time, values, found = float(self.nodes[node]), {name: own[node] for name, own in self.values.items()}, {}
        for symbol, own in self.description.reported.items():
            rows = self.rows(symbol, own.newest(time))
            values[symbol] = rows.mean(axis=0) if len(rows) else np.nan
        for name, rule in self.description.rules.items():
            on = rule.is_on(time, values, self._on[name], self._since[name])
            self._on[name], self._since[name] = on, np.where(on == self._on[name], self._since[name], time)
            found[name] = np.where(on, np.nan_to_num(numeric(rule.level, values), nan=rule.idle), rule.idle)
        return found

    def _row(self, symbol: str, number: int) -> np.ndarray:
        reported = self.description.reported[symbol]
        if number < len(reported.known):
            return np.full(self._course.count, reported.known[number])
        means = self._with_past.read(reported.rows.only(np.array([number])))[0]
        if not (self._fitted and reported.column):
            return means
        posterior = posterior_of(self._fitted)
        place, column = next((k, own) for k, own in enumerate(posterior.bound.columns) if own.name == reported.column)
        floor = 0 if column.noise.y.min() >= 0 else -np.inf
        means, sd = np.nan_to_num(means).clip(floor), posterior.noises[column.name].sd * np.sqrt(reported.smooth)
        sds = np.asarray(sd * column.scales(means, posterior.bound.data))
        return np.asarray(
            column.noise.draw(means, sds, np.random.default_rng([*self._seed, place, number])).clip(floor)
        )

    @cached_property
    def _with_past(self) -> Sampled:
        """A late row reads the time before the plan, where each world has the model's run, scaled to meet its own."""
        if not (count := len(self._past)):
            return self._course
        structure, times = self.description.structure, np.append(self._past, self.nodes[0])
        run = history(structure, Cases(), merge(np.array([structure.system.start, times[-1]]), times)).case(0)
        at = np.searchsorted(run.times, times - resolution(times))  # Before any restart.
        for name, own in self._course.values.items():
            past = run[name][at, None] if name in run.values else np.ones((len(at), 1))
            if name.startswith("cumulative("):
                own[:count] = own[count] + past[:-1] - past[-1]
            elif name in run.states or name not in self.description.system.inputs:
                own[:count] = moved(past[:-1], float(past[-1, 0]), own[count])
            else:
                own[:count] = past[:-1]
        return self._course


def steered(perturbed: PerturbedRuns, observer: Observer) -> Mapping[str, np.ndarray]:
    """The `observer`'s values in a batch of runs, in which the rules set their controls at each step."""
    description, nodes, count = observer.description, perturbed.nodes, perturbed.starts.shape[1]
    rules, edges = description.rules, description.edges
    inputs = {name: (name, 0.0) for name in rules} | {
        n: own for n, own in description.system.delays.items() if own[0] in rules
    }
    shifts = {name: np.zeros((1, count)) for name in inputs}
    perturbed, decided = replace(perturbed, shifts={**perturbed.shifts, **shifts}), list[dict[str, np.ndarray]]()
    rows, deciding = {name: row for row, name in enumerate(perturbed.system.states)}, set(locate(nodes, edges[:-1]))

    def note(node: int, states: np.ndarray, names: Collection[str]) -> None:
        for name in names:
            observer.values[name][node] = states[rows[name]] if name in rows else perturbed.at_node(name, node)

    for node, states in enumerate(perturbed.stepping(perturbed.in_steps(1))):
        note(node, states, observer.values)
        if node in deciding:
            decided.append(observer.decide(node))
        for name, (control, lag) in inputs.items():
            if (
                step := min(int(np.searchsorted(edges, nodes[node] - lag + 1e3 * resolution(edges))), len(decided))
            ) > 0:
                shifts[name][0] = decided[step - 1][control] - rules[control].idle
        note(node, states, inputs.keys() & observer.values.keys())
    return observer.values
