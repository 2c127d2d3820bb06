"""State equations with every name resolved: what integrators and transcriptions work on."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import casadi as ca
import numpy as np

from epicontrol.language.expression.evaluate import in_layers, numeric, substitute, symbolic, symbols, vectorised
from epicontrol.language.expression.layers import layered
from epicontrol.language.expression.tree import TIME, Expr, Number
from epicontrol.language.steps import Steps
from epicontrol.model.linearisation import Linearisation, linearisation


@dataclass(frozen=True)
class System:
    """d(state)/dt = rates[state], from `initial` at `start`.

    Rates read states, inputs, constants and time. Initial values read constants, and inputs that are being
    fitted or chosen. The states are the compartments, any auxiliary states and stages, then any totals and integrals.
    `euler` is the step of a model in discrete time. `delays` are the inputs that repeat a control, each with its lag.
    """

    rates: Mapping[str, Expr]
    initial: Mapping[str, Expr]
    inputs: Mapping[str, Steps]
    constants: Mapping[str, float]
    start: float
    euler: float | None
    delays: Mapping[str, tuple[str, float]] = field(default_factory=dict)

    def under(self, policy: Mapping[str, Steps]) -> dict[str, Steps]:
        """All the inputs, where some follow a `policy` from the start on. A delay first shows what went before."""
        late = {}
        for name, (control, lag) in self.delays.items():
            if steps := policy.get(control):
                times = np.append(self.start, steps.times[steps.times > self.start])
                late[name] = self.inputs[name].then(Steps.of(times + lag, steps.at(times)))
        return {**self.inputs, **late, **policy}

    def start_moves(self, names: Collection[str]) -> dict[str, Expr]:
        """For each state whose initial value reads these inputs, how far they move it from where they now put it."""
        now: dict[str, Expr] = {name: Number(float(self.inputs[name].at(self.start))) for name in names}
        return {state: own - substitute(own, now) for state, own in self.initial.items() if own.names & now.keys()}

    @property
    def states(self) -> list[str]:
        return list(self.rates)

    @property
    def given(self) -> list[str]:
        """What the rates read besides the states, in the order of `function`'s second argument."""
        return [*self.inputs, *self.constants, TIME]

    def function(self) -> Any:
        """The CasADi function (states, given) -> rates."""
        return _function(tuple(self.rates.items()), tuple(self.given))

    def jacobian(self) -> Linearisation:
        """The rates' derivatives by the states, as a function of those and of what is `given`."""
        return linearisation([*self.rates.values()], self.states, self.given)

    @property
    def operations(self) -> int:
        """The scalar operations that the rates take."""
        rates = tuple(self.rates.values())
        return layered(rates).operations if in_layers(rates) else int(self.function().n_instructions())

    def initial_state(self, constants: Mapping[str, float], inputs: Mapping[str, Steps]) -> np.ndarray:
        values = {**constants, **{name: steps.at(self.start) for name, steps in inputs.items()}}
        return np.array([numeric(self.initial[name], values) for name in self.rates], dtype=float)

    def at_start(self) -> dict[str, Any]:
        """The value of every name at the start."""
        inputs = {name: steps.at(self.start) for name, steps in self.inputs.items()}
        states = dict(zip(self.states, self.initial_state(self.constants, self.inputs), strict=True))
        return {**states, **inputs, **self.constants, TIME: self.start}

    def map(self, change: Callable[[Expr], Expr]) -> Self:
        """The system with `change` applied to every rate and initial value."""
        return replace(
            self,
            rates={name: change(rate) for name, rate in self.rates.items()},
            initial={name: change(value) for name, value in self.initial.items()},
        )

    def feeding(self, names: Iterable[str]) -> set[str]:
        """`names`, and every name that their rates and initial values depend on, however indirectly."""
        found, pending = set[str](), set(names)
        while pending:
            found |= pending
            read = (own[name].names for name in pending & self.rates.keys() for own in (self.rates, self.initial))
            pending = {self.delays[name][0] for name in pending & self.delays.keys()}.union(*read) - found
        return found


@lru_cache(maxsize=8)
def _function(rates: tuple[tuple[str, Expr], ...], names: tuple[str, ...]) -> Any:
    """The CasADi function of a system.

    It is cached, since a solve's integrators, regions and origins share equations.
    """
    if in_layers(exprs := [rate for _, rate in rates]):
        return vectorised(exprs, [name for name, _ in rates], list(names))
    (x, states), (p, given) = symbols([name for name, _ in rates]), symbols(list(names))
    slopes = ca.densify(symbolic(exprs, states | given))
    return ca.Function("rates", [x, p], [slopes])
