"""What a plan's controls may be: their bounds, which may move, and the windows in which they are active."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.model.cases import draws, variables_of
from epicontrol.model.clock import Period, every, merge, resolution
from epicontrol.model.declaration import Declaration, number, require_known
from epicontrol.model.equations import Equations
from epicontrol.model.expression.evaluate import numeric
from epicontrol.model.expression.tree import TIME, Name, stem
from epicontrol.model.steps import Steps, switch
from epicontrol.problems.description import Description, Limit, Span
from epicontrol.problems.problem import require_on_grid


def _given(value: Any) -> float | Steps:
    if not isinstance(value, Mapping | Steps):
        return number(value)
    if not isinstance(value, Steps):
        require_known(value, ["steps"])
    if (steps := value if isinstance(value, Steps) else Steps(**value)).linear:
        raise InputError("A control holds its value between steps. Remove this key.", ("linear",))
    return steps


class Shape(Declaration):
    """Outside `active`, [from, to] on the model's clock, the control is idle. A `fixed` one is given, not chosen."""

    active: Period | None = None
    fixed: Annotated[float | Steps, PlainValidator(_given)] | None = None


class Allowed:
    """Each control's `widest` range over the plan, the `limits` for bounds that move, and their `inputs`.

    A control that is `fixed` is one of the inputs, and has its range there and not in `widest`.
    """

    def __init__(self, equations: Equations, span: Span, step: float | None, policy: Mapping[str, Shape]) -> None:
        self.widest, self.limits, self.inputs = dict[str, Span](), list[Limit](), dict[str, Steps]()
        self.fixed = dict[str, Span]()
        for key in policy.keys() - {*equations.bounds, *map(stem, equations.bounds)}:
            hint = nearest(key, map(stem, equations.bounds))
            raise InputError(f"'{key}' is not one of the model's controls. {hint}", ("policy", key))
        gates = {
            key: _gate(equations, span, step if shape.fixed is None else None, key, shape)
            for key, shape in policy.items()
            if shape.active
        }
        jumps = [steps.jumps for steps in (*equations.known_inputs().values(), *gates.values())]
        times = merge(np.linspace(*span, 1001), np.concatenate([[], *jumps]))[:-1]
        for name, (lower, upper) in equations.bounds.items():
            lows, highs = equations.values(lower, times), equations.values(upper, times)
            if not np.all((lows <= highs) & np.isfinite(highs - lows)):
                message = "The bounds must stay finite, with the lower under the upper, throughout the plan."
                raise InputError(message, ("model", "controls", name))
            gate = gates.get(key := name if name in policy else stem(name))
            if key in policy and (fixed := policy[key].fixed) is not None:
                with at_key("policy", key, "fixed"):
                    self.inputs[name] = _fixed(equations, name, fixed, gate, times, span[1])
                self.fixed[name] = (float(lows.min()), float(highs.max()))
                continue
            if gate:
                on, idle = Name(f"allowed({key})"), equations.idle(name)
                self.inputs[on.name] = gate
                lower, upper = (idle + on * (bound - idle) for bound in (lower, upper))
                lows, highs = (np.where(gate.at(times), values, idle) for values in (lows, highs))
            self.widest[name] = (float(lows.min()), float(highs.max()))
            for relation, bound in ((">=", lower), ("<=", upper)):
                if bound.names:
                    self.limits.append(Limit(f"{name} {relation} its bound", Name(name), relation, bound, span, False))


def _fixed(
    equations: Equations, name: str, given: float | Steps, gate: Steps | None, times: np.ndarray, end: float
) -> Steps:
    """Idle before its first step, outside `gate` and after the plan. The bounds are read at `times`."""
    clock, idle = equations.clock, equations.idle(name)
    steps = Steps.constant(idle).then(given.on(clock)) if isinstance(given, Steps) else Steps.constant(given)
    if steps.times[min(1, len(steps.times) - 1)] >= end:
        plan = clock.spell(times[0], end)
        raise InputError(f"These steps begin after the plan, which runs {plan}. Their times are on the model's clock.")
    times = merge(np.append(times, end), steps.jumps)[:-1]
    values = np.where(gate.at(times) if gate else True, steps.at(times), idle)
    lows, highs = (equations.values(bound, times) for bound in equations.bounds[name])
    slack = 1e-12 * (highs - lows)
    for at in np.flatnonzero(((values < lows - slack) | (values > highs + slack)) & (values != idle)):
        raise InputError(
            f"{values[at]:g} is outside the bounds of {name}, which are {lows[at]:g} to {highs[at]:g} on "
            f"{clock.label(times[at])}. Change it, or widen the bounds."
        )
    changes = np.diff(values, prepend=np.nan) != 0
    for time in times[changes]:
        require_on_grid(equations.model, time - times[0], f"{time:g}")
    return Steps.of([*times[changes], end], [*values[changes], idle])


def _gate(equations: Equations, span: Span, step: float | None, key: str, shape: Shape) -> Steps:
    clock = equations.clock
    with at_key("policy", key, "active"):
        first, last = (gate := switch(shape.active, clock)).jumps
        if last <= span[0] or first >= span[1]:
            plan = clock.spell(*span)
            raise InputError(f"This lies outside the plan, which runs {plan}. Its times are on the model's clock.")
        for time in gate.jumps.clip(*span):
            require_on_grid(equations.model, time - span[0], f"{time:g}")
        if step and len(_whole_steps(gate, span, step)) < 2:
            steps = f"{clock.length(step)}, counted from {clock.label(span[0])}"
            raise InputError(f"No whole step of the policy ({steps}) fits in this. Widen it, or shorten the step.")
    return gate


def _whole_steps(gate: Steps, span: Span, step: float) -> np.ndarray:
    """The edges of the policy's steps that lie within a window."""
    edges, (first, last) = every(step, *span), gate.jumps
    return edges[(edges >= first - resolution(edges)) & (edges <= last + resolution(edges))]


def window_warnings(description: Description, policy: Mapping[str, Shape]) -> Iterator[str]:
    span, clock = (description.start, description.end), description.clock
    for key, shape in policy.items():
        if shape.active and shape.fixed is None and description.step:
            edges = _whole_steps(gate := switch(shape.active, clock), span, description.step)[[0, -1]]
            if np.abs(edges - gate.jumps.clip(*span)).max() > resolution(np.array(span)):
                yield (
                    f"{key} is active only {clock.spell(*edges)}, since the policy changes only between whole steps. "
                    "Move the window to the steps' edges, or shorten the step."
                )


def step_bounds(description: Description, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each control, in a row, may hold from one edge to the next, in every case."""
    system, names = description.system, list(description.controls)
    lower, upper = np.repeat(np.transpose(list(description.controls.values()))[..., None], len(edges) - 1, axis=2)
    nodes = merge(edges, description.breaks())
    steps, middles = np.searchsorted(edges, (nodes[1:] + nodes[:-1]) / 2) - 1, (nodes[1:] + nodes[:-1]) / 2
    times = np.array([nodes[:-1], middles, nodes[1:]])
    values = {name: own.at(times if own.linear else middles) for name, own in system.inputs.items()} | {TIME: times}
    if description.uncertain:
        cases = draws(variables_of(description.uncertain, cut=True), 200, 0).with_corners()
        values |= {name: own[:, None, None] for name, own in cases.values.items()}
    for limit in filter(description.is_bound, description.limits):
        assert limit.during
        row, inside = names.index(min(limit.value.names)), (middles > limit.during[0]) & (middles < limit.during[1])
        bounds = (numeric(limit.bound, values) + 0 * middles).reshape(-1, len(middles))[:, inside]
        if limit.relation != "<=":
            np.maximum.at(lower[row], steps[inside], bounds.max(axis=0))
        if limit.relation != ">=":
            np.minimum.at(upper[row], steps[inside], bounds.min(axis=0))
    return lower, upper
