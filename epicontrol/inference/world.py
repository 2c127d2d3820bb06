"""One world that unfolds a stretch at a time, so that what is done next can depend on how it has gone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.inference.observer import Observer, moments_of, names_seen
from epicontrol.language.clock import every, locate, merge
from epicontrol.language.expression.tree import TIME
from epicontrol.language.steps import Steps
from epicontrol.problems.bound import Fitted
from epicontrol.problems.description import Decisions, Description
from epicontrol.simulation.events import Events
from epicontrol.simulation.rollout import Rollout
from epicontrol.solving.check import Checker, Outcome

FEWEST_NODES = 200


class World:
    """A plan's `description`, taken as the truth. It is run by the check's integrator, or `by_chance` in whole people.

    `policy` is what has been done so far and is to be done next, and the world stands at the node `reached`. Its rows
    have the noise of any `fitted` model.
    """

    def __init__(
        self,
        description: Description,
        policy: Mapping[str, Steps],
        fitted: Fitted | None = None,
        seed: Sequence[int] = (),
        by_chance: bool = False,
    ) -> None:
        self.description, self.policy, self.reached = description, dict(policy), 0
        self._checker, system = Checker(description), description.system
        rows = [own.rows.moments.ravel() for own in description.reported.values()]
        grid = every(
            system.euler or (description.end - description.start) / FEWEST_NODES, system.start, description.end
        )
        jumps = [steps.jumps for steps in system.under(policy).values()]
        self.nodes = grid if system.euler else merge(moments_of(description), np.concatenate([grid, *rows, *jumps]))
        self.observer = Observer(
            description, self.nodes, {*system.states, *names_seen(description)}, 1, fitted, [*seed, 0]
        )
        state, self._events = system.initial_state(system.constants, system.under(policy)), None
        if by_chance:
            integrals = {n: rate for n, rate in system.rates.items() if n not in description.structure.system.rates}
            self._events = Events(description.structure, np.random.default_rng([*seed, 1]), integrals)
            state = self._events.rounded(state[:, None])[:, 0]
        self._note(np.zeros(1, int), state[None])

    @property
    def state(self) -> dict[str, float]:
        return {name: float(self.observer.values[name][self.reached, 0]) for name in self.description.system.states}

    def adopt(self, policy: Mapping[str, Steps]) -> None:
        """Follow it from now on."""
        now = self.nodes[self.reached]
        for name, steps in policy.items():
            times = np.append(now, steps.times[steps.times > now])
            so_far = self.policy.get(name, self.description.system.inputs[name])
            self.policy[name] = so_far.then(Steps.of(times, steps.at(times)))

    def advance(self, until: float) -> None:
        numbers = np.arange(self.reached, locate(self.nodes, until) + 1)
        times, state, system = self.nodes[numbers], np.array(list(self.state.values())), self.description.system
        if self._events:
            rollout = Rollout(replace(system, inputs=system.under(self.policy)), times, (), self._events)
            states = np.hstack([state[:, None], *rollout.batch(state[:, None], lambda *_: ())]).T
        else:
            run = self._checker.integrator.run(times, inputs=self.policy, state=state)
            states = np.transpose([run[name][run.index(times)] for name in system.states])
        self._note(numbers, states)

    def follow_rules(self) -> None:
        """To the end."""
        for until in self.description.edges[1:]:
            self.adopt({name: Steps.constant(own[0]) for name, own in self.observer.decide(self.reached).items()})
            self.advance(until)

    def outcome(self) -> Outcome:
        """Once it has reached its end."""
        decisions, states = Decisions(policy=self.policy, by_rule=bool(self.description.rules)), self.state
        if not self._events:
            return self._checker.check(decisions)
        frame = self._checker.integrator.run(self.nodes, inputs=self.policy)
        paths = {name: np.interp(frame.times, self.nodes, self.observer.values[name][:, 0]) for name in states}
        return self._checker.judge(decisions, replace(frame, values={**frame.values, **paths}))

    def _note(self, numbers: np.ndarray, states: np.ndarray) -> None:
        system, times = self.description.system, self.nodes[numbers]
        values: dict[str, Any] = {name: steps.at(times) for name, steps in system.under(self.policy).items()}
        values |= {**system.constants, TIME: times, **dict(zip(system.states, states.T, strict=True))}
        for name, own in self.observer.values.items():
            own[numbers, 0] = values[name]
        self.reached = int(numbers[-1])


def by_rule(description: Description, decisions: Decisions) -> Outcome:
    """What the rules lead to with no noise, beside whatever else is in `decisions`."""
    world = World(description, {name: own for name, own in decisions.policy.items() if name not in description.rules})
    world.follow_rules()
    return world.outcome()
