"""State equations with every name resolved: what integrators and transcriptions work on."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import casadi as ca
import numpy as np

from epicontrol.language.expression.evaluate import numeric, substitute, symbolic, symbols
from epicontrol.language.expression.tree import TIME, Expr, Number
from epicontrol.language.steps import Steps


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

    def jacobian(self) -> Any:
        """The CasADi function (states, given) -> d(rates)/d(states), dense."""
        return _jacobian(self.function())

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
        found, pending = set(), list(names)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                if name in self.rates:
                    pending += self.rates[name].names | self.initial[name].names
                pending += self.delays.get(name, ())[:1]
        return found


@lru_cache(maxsize=8)
def _function(rates: tuple[tuple[str, Expr], ...], names: tuple[str, ...]) -> Any:
    """The CasADi function of a system.

    It is cached, since a solve's integrators, regions and origins share equations.
    """
    (x, states), (p, given) = symbols([name for name, _ in rates]), symbols(list(names))
    slopes = ca.densify(symbolic([rate for _, rate in rates], states | given))
    return ca.Function("rates", [x, p], [slopes])


@lru_cache(maxsize=8)
def _jacobian(rates: Any) -> Any:
    x, p = rates.sx_in()
    return ca.Function("jacobian", [x, p], [ca.densify(ca.jacobian(rates(x, p), x))])


class Buffered:
    """A CasADi function called through fixed NumPy buffers, which avoids converting to and from DM at each call.

    Arguments and results are flat arrays of nonzeros, in column-major order. An argument that is never given is zero.
    Each call overwrites the results of the last.
    """

    def __init__(self, function: Any) -> None:
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._function = function
        self._buffer, self._evaluate = function.buffer()
        for attach, arrays in ((self._buffer.set_arg, self._arguments), (self._buffer.set_res, self._results)):
            for i, array in enumerate(arrays):
                if array.size:
                    attach(i, memoryview(array.data))

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        for own, values in zip(self._arguments, arguments, strict=False):
            own[:] = np.ravel(values)
        self._evaluate()
        return self._results
