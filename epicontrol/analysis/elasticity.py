"""A simulation's outcomes and their exact derivatives by its constants: CasADi's, through the steps of a `Rollout`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.analysis.batches import leg_nodes
from epicontrol.errors import SolveError
from epicontrol.language.clock import subdivide
from epicontrol.language.expression.evaluate import rewrite, symbolic, symbols
from epicontrol.language.expression.parse import OVER_TIME
from epicontrol.language.expression.tree import ZERO, Call, Expr, Name
from epicontrol.model.structure import Structure
from epicontrol.simulation.rollout import Rollout

MAX_STEPS, ACCURACY = 60_000, 1e-4


def outcome_gradients(
    structure: Structure, outcomes: Mapping[str, Expr], names: list[str], horizon: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The outcomes, their derivatives (outcomes, names), and whether those settled as the steps were halved."""
    lowered, legs = _Lowered(structure, outcomes, names), leg_nodes(structure, horizon)
    at, before = np.array([structure.system.constants[name] for name in names]), None
    for pieces in _halvings(sum(map(len, legs))):
        values, slopes, finite = lowered.evaluated([subdivide(nodes, pieces) for nodes in legs], at)
        scaled, sizes = np.column_stack([values, slopes * at]), np.abs(values)[:, None]
        close = before is not None and np.isclose(scaled, before, ACCURACY, ACCURACY * sizes, equal_nan=True).all()
        if settled := finite and bool(structure.system.euler or close):
            break
        before = scaled if finite else None
    if not finite:
        raise SolveError(
            f"The run is not finite in {MAX_STEPS:,} steps: a rate is very fast, or a flow is undefined. "
            'Shorten the horizon, or write method = "prcc".'
        )
    return values, slopes, settled


def _halvings(steps: int) -> Iterator[int]:
    return (2**power for power in range(max(int(np.log2(MAX_STEPS / steps)), 1) + 1))


class _Lowered:
    """The outcomes as arithmetic on `parts`, which are their calls over time. Each integral is a further state."""

    def __init__(self, structure: Structure, outcomes: Mapping[str, Expr], names: list[str]) -> None:
        self.equations, self.names, self.parts = structure.equations, names, dict[str, Call]()

        def named(node: Expr) -> Expr | None:
            if not isinstance(node, Call) or node.op not in OVER_TIME:
                return None
            self.parts[name := f"outcome({len(self.parts)})"] = node
            return Name(name)

        self.outcomes, system = [rewrite(own, named) for own in outcomes.values()], structure.system
        integrals = {name: own.args[0] for name, own in self.parts.items() if own.op == "integral"}
        initial = {**system.initial, **dict.fromkeys(integrals, ZERO)}
        self.system = replace(system, rates={**system.rates, **integrals}, initial=initial)

    def evaluated(self, legs: list[np.ndarray], at: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """The outcomes and their Jacobian on these nodes, and whether the run is finite."""
        system, p = self.system, ca.MX.sym("p", len(at))
        rollouts = [Rollout(system, nodes, self.names) for nodes in legs]
        (x, states), (q, free), (k, known) = map(symbols, (system.states, self.names, list(rollouts[0].known)))

        def function(exprs: list[Expr]) -> Any:
            return ca.Function("read", [x, q, k], [symbolic(exprs, states | free | known)])

        start, runs = function([system.initial[name] for name in states])(0, p, self._known_at_start(known)), []
        for rollout in rollouts:
            runs.append(rollout.symbolic(start, ca.repmat(p, 1, len(rollout.lengths))))
            if restart := self.equations.model.restart:
                last = dict(zip(states, ca.vertsplit(runs[-1][:, -1]), strict=True))
                start = ca.vertcat(*self.equations.restarted(last, restart.values).values())
        # Each step is sampled at its start and at its end, so that both sides of every jump are seen.
        samples = ca.horzcat(*(own[:, :-1] for own in runs), *(own[:, 1:] for own in runs))
        given = np.vstack([own.known_at(fraction) for fraction in (0, 1) for own in rollouts])
        times = np.concatenate([*(own[:-1] for own in legs), *(own[1:] for own in legs)])
        run = ca.Function("run", [p], [samples])(at).full()
        found = {}
        for name, part in self.parts.items():
            read = function([Name(name) if part.op == "integral" else part.args[0]])
            if part.op in ("integral", "final"):
                found[name] = read(samples[:, -1], p, given[-1])
            else:
                near = self._around_peak(read(run, at, given.T).full().ravel())
                heights = read(samples[:, near], p, given[near].T)
                found[name] = _vertex(times[near], heights)[part.op == "peak"]
        y, parts = symbols(list(found))
        ends = ca.Function("ends", [y, x, q, k], [symbolic(self.outcomes, states | free | known | parts)])
        values = ends(ca.vertcat(*found.values()), samples[:, -1], p, given[-1])
        values, slopes = ca.Function("outcomes", [p], [values, ca.jacobian(values, p)])(at)
        return values.full().ravel(), slopes.full(), bool(np.isfinite(run).all())

    def _known_at_start(self, known: Mapping[str, Any]) -> list[float]:
        start = self.system.at_start()
        return [float(start[name]) for name in known]

    def _around_peak(self, values: np.ndarray) -> list[int]:
        """The highest sample; with up to two on either side if it is a smooth maximum, and not at an end or a jump."""
        steps, top = len(values) // 2, int(values.argmax())
        node = top if top < steps else top - steps + 1

        def smooth(node: int) -> bool:
            return 0 < node < steps and bool(np.isclose(values[node], values[steps + node - 1], 1e-12, 0))

        if self.system.euler or not smooth(node) or not values[node - 1] < values[node] > values[steps + node]:
            return [top]
        before, after = [node - 2] if smooth(node - 1) else [], [steps + node + 1] if smooth(node + 1) else []
        return [*before, node - 1, node, steps + node, *after]


def _vertex(times: np.ndarray, heights: Any) -> tuple[Any, Any]:
    """The time and the height of the top of the polynomial through a row of samples, by Newton's method."""
    if len(times) == 1:
        return ca.MX(float(times[0])), heights
    middle, span = float(times.mean()), float(np.ptp(times))
    coefficients, at = ca.DM(np.linalg.inv(np.vander((times - middle) / span))) @ heights.T, ca.MX(0)
    slope = coefficients[:-1] * ca.DM(np.arange(len(times) - 1, 0, -1))
    curvature = slope[:-1] * ca.DM(np.arange(len(times) - 2, 0, -1))
    for _ in range(5):
        at = ca.fmin(ca.fmax(at - ca.polyval(slope, at) / ca.polyval(curvature, at), -0.5), 0.5)
    return middle + span * at, ca.polyval(coefficients, at)
