"""What a plan's controls may be: their bounds, which may move, their shapes, and the schedules of those with levels."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.axes import JOINT
from epicontrol.language.clock import every, merge, on_grid, resolution
from epicontrol.language.expression.evaluate import numeric, substitute
from epicontrol.language.expression.tree import TIME, Expr, Name, Number, labels_in, stem, subscripted
from epicontrol.language.steps import Steps, switch
from epicontrol.language.wording import figure
from epicontrol.model.equations import Equations
from epicontrol.problems.description import Description, Limit, Span, at_any_time, bounds_of
from epicontrol.problems.problem import require_on_grid, require_size
from epicontrol.problems.shape import Form, Shape
from epicontrol.simulation.cases import draws, variables_of


def step_bounds(description: Description, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds (controls × steps) that hold throughout each step between `edges`, in every case."""
    system, names = description.system, list(description.controls)
    lower, upper = np.repeat(
        np.transpose(list(bounds_of(description.controls).values()))[..., None], len(edges) - 1, axis=2
    )
    nodes = merge(edges, description.breaks())
    middles = (nodes[1:] + nodes[:-1]) / 2
    steps, times = np.searchsorted(edges, middles) - 1, np.array([nodes[:-1], middles, nodes[1:]])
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


def idle_when_too_late(description: Description, policy: Mapping[str, Steps]) -> dict[str, Steps]:
    """`policy`, idle in the last steps of a control that is read only through delays, since those change nothing."""
    found, delayed = dict(policy), description.delayed.values()
    sides = [e for own in description.all_limits if not description.is_bound(own) for e in (own.value, own.bound)]
    read = at_any_time(n for e in (*description.system.rates.values(), description.objective, *sides) for n in e.names)
    shaped = {name for name, own in description.forms.items() if own.searched or own.max_change}
    for name in {name for name, _ in delayed} - read - shaped:
        own, edges = policy[name], np.append(policy[name].times, description.end)
        late = own.times >= description.end - min(lag for of, lag in delayed if of == name) - resolution(edges)
        bounds = np.array(step_bounds(description, edges))[:, list(description.controls).index(name)]
        found[name] = Steps.of(own.times, np.where(late, np.clip(description.idle[name], *bounds), own.values))
    return found


def reachable(max_change: float, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds in each step, narrowed to values from which `max_change` can reach all later ones."""
    least, most = lower.copy(), upper.copy()
    for k in reversed(range(len(lower) - 1)):
        least[k], most[k] = max(least[k], least[k + 1] - max_change), min(most[k], most[k + 1] + max_change)
    return least, most


def conformed(form: Form, edges: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """`values`, one for each step, moved no further than it takes to obey the form's `held` or `max_change` exactly."""
    values = values.copy()
    if form.held:
        inside = form.acts(edges)
        values[inside] = min(max(np.median(values[inside]), lower[inside].max()), upper[inside].min())
    if change := form.max_change:
        last = form.before
        for k, (least, most) in enumerate(zip(*reachable(change, lower, upper), strict=True)):
            value = min(max(min(max(values[k], least), most), last - change), last + change)
            value = np.nextafter(value, last) if abs(value - last) > change else value
            values[k] = last = min(max(value, lower[k]), upper[k])
    return values


class Schedules:
    """The schedules that a control with levels may follow, as a finite automaton over the policy's steps.

    A schedule picks one of `values` in each step, by its position. A state is a level and how long it has been held;
    state 0 is the history before the plan. `moves[k][state, pick]` is the state after step k, or -1 if no schedule can
    be finished from there.
    """

    def __init__(self, form: Form, edges: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.form, self.edges, self.values = form, edges, np.unique([*form.levels, form.idle])
        close, active = 1e-9 * np.ptp(self.values), form.acts(edges)[:, None]
        self.allowed = np.where(active, np.isin(self.values, form.levels), self.values == form.idle)
        self.allowed &= (self.values >= lower[:, None] - close) & (self.values <= upper[:, None] + close)
        self.is_short = bool(edges[-1] - edges[-2] < edges[1] - edges[0] - 1e3 * resolution(edges))
        """Whether the last step is cut short by the horizon, and so adds nothing to a spell's count of steps."""
        self.moves = self._transition_tables()

    def counts(self) -> np.ndarray:
        """For each step, the number of distinct schedules up to it. They are floats, and may overflow to inf."""
        ways, counts = np.eye(1, len(self.moves[0]))[0], []
        for moves in self.moves:
            states, picks = np.nonzero(moves >= 0)
            with np.errstate(over="ignore"):
                ways = np.bincount(moves[states, picks], ways[states], len(ways))
                counts.append(ways.sum())
        return np.array(counts)

    def usable(self) -> list[np.ndarray]:
        """For each step, which of the `values` some schedule takes there."""
        states, found = np.zeros(1, int), []
        for moves in self.moves:
            onward = moves[states]
            found.append(onward.max(axis=0, initial=-1) >= 0)
            states = np.unique(onward[onward >= 0])
        return found

    def following(self, wanted: np.ndarray) -> np.ndarray:
        """Greedy rounding of each row of `wanted` (n × steps): the picks of the nearest level that is still open."""
        states, picks = np.zeros(len(wanted), int), np.empty(wanted.shape, int)
        for k, moves in enumerate(self.moves):
            picks[:, k] = np.where(moves[states] >= 0, np.abs(self.values - wanted[:, k, None]), np.inf).argmin(axis=1)
            states = moves[states, picks[:, k]]
        return picks

    def steps(self, picks: np.ndarray) -> Steps:
        return Steps.of(self.edges[:-1], self.values[picks])

    def _transition_tables(self) -> list[np.ndarray]:
        """`moves`, by a backward pass that prunes every move from which the end cannot be reached."""
        form, values = self.form, self.values.tolist()
        needed = [form.gap if value == form.idle else form.duration for value in values]
        states = [(-1, 0), *((pick, held) for pick, most in enumerate(needed) for held in range(most + 1))]
        numbers = {state: number for number, state in enumerate(states)}

        def after(level: int, held: int, pick: int, gained: int) -> int:
            change = abs(values[pick] - (values[level] if level >= 0 else form.before))
            if form.max_change and change > form.max_change * (1 + 1e-9):
                return -1
            if pick == level:
                return numbers[pick, min(held + gained, needed[pick])]
            if level < 0 and values[pick] == form.before and form.owed is not None:
                return numbers[pick, min(needed[pick] - form.owed + gained, needed[pick])]
            if level < 0 and form.owed:
                return -1
            if level < 0 and values[pick] == form.idle == form.before:  # No spell has gone before, so this is no gap.
                return numbers[pick, needed[pick]]
            return numbers[pick, min(gained, needed[pick])] if level < 0 or held == needed[level] else -1

        short, full = (np.array([[after(*s, pick, n) for pick in range(len(values))] for s in states]) for n in (0, 1))
        viable = np.array([values[pick] == form.idle or held == needed[pick] for pick, held in states])
        moves: list[np.ndarray] = []
        for allowed in self.allowed[::-1]:
            table = short if self.is_short and not moves else full
            moves.append(np.where(allowed & (table >= 0) & viable[table], table, -1))
            viable = moves[-1].max(axis=1) >= 0
        return moves[::-1]


MAX_MOVES = 5_000_000
SHORTEST = 1e-5
"""Of a window, as a share of the time in which it may lie."""


def form_of(equations: Equations, name: str, shape: Shape, span: Span, bounds: Span, step: float | None) -> Form:
    """A declared `shape` as solvers read it.

    `span` is where the control is active; `before` is still its idle value.
    """
    idle = equations.idle(name)
    for key in ("max_change", "levels"):
        if getattr(shape, key) and not step and not shape.window:
            raise InputError("This needs the policy's steps. Say how often it may change, as in step = 7.", (key,))
    _require_lengths(equations, name, shape, span, step)
    if outside := [level for level in shape.levels or () if level != idle and not bounds[0] <= level <= bounds[1]]:
        message = f"{outside[0]:g} is outside the bounds of {name}, which are {bounds[0]:g} to {bounds[1]:g}."
        raise InputError(f"{message} Change it, or widen the bounds.", ("levels",))
    if shape.min_gap and idle not in (shape.levels or ()):
        message = f"A gap is a time when {name} is idle, at {idle:g}, which is not one of its levels."
        raise InputError(f"{message} Add it to them, or remove this.", ("min_gap",))
    duration, gap = (round(length / (step or 1)) for length in (shape.min_duration, shape.min_gap))
    levels = tuple(sorted(set(shape.levels or ())))
    return Form(span, bounds, idle, idle, shape.max_change, shape.window, levels, duration, gap)


def _require_lengths(equations: Equations, name: str, shape: Shape, span: Span, step: float | None) -> None:
    for key in ("window", "min_duration", "min_gap"):
        if length := getattr(shape, key):
            with at_key(key):
                _require_length(equations, name, shape, length, span, step)


def _require_length(
    equations: Equations, name: str, shape: Shape, length: float, span: Span, step: float | None
) -> None:
    """A window, a spell or a gap must fit in `span`, and be a whole number of steps."""
    clock, room = equations.clock, span[1] - span[0]
    if length > room + resolution(np.array(span)):
        where = f"{name} can act for only {clock.length(room)}, {clock.spell(*span)}"
        longer = "widen active" if shape.active else "lengthen the horizon"
        raise InputError(f"This is {clock.length(length)}, but {where}. Shorten it, or {longer}.")
    if length < SHORTEST * room and not step:
        raise InputError(f"This is too short to follow in a plan of {clock.length(room)}. Lengthen it.")
    if step and (length < step / 2 or not on_grid(length, step)):
        raise InputError(
            f"{clock.length(length)} is not a whole number of the policy's steps ({clock.length(step)}). "
            f"Write {max(1, round(length / step)) * step:g}, or change the step."
        )
    require_on_grid(equations.model, length, "This")


def value_before(description: Description, name: str) -> float:
    """What a control's history gives it up to the plan's start; or at that moment, where the model starts then too."""
    system, start = description.structure.system, description.start
    early = 1e3 * resolution(np.array([start, description.end])) if start > system.start else 0.0
    return float(system.inputs[name].at(start - early))


def steps_owed(description: Description, name: str, form: Form) -> int | None:
    """How many steps the spell or the gap that a control's history is in still needs; None if it is in neither."""
    history, start = description.structure.system.inputs[name], description.start
    resting, close = form.before == form.idle, 1e3 * resolution(np.array([start, description.end]))
    changes = history.times[1:][(np.diff(history.values) != 0) & (history.times[1:] < start - close)]
    if not description.step or not len(changes) or form.before not in form.levels:
        return None
    if not resting and form.span[0] > start + close:  # It is not yet active, which ends the spell.
        return None
    needed = form.gap if resting else form.duration
    return max(needed - int((start - changes[-1] + close) // description.step), 0)


def schedules_of(description: Description, names: Iterable[str]) -> dict[str, Schedules]:
    edges = description.edges
    bounds = dict(zip(description.controls, zip(*step_bounds(description, edges), strict=True), strict=True))
    return {name: Schedules(description.forms[name], edges, *bounds[name]) for name in names}


def require_possible(description: Description, name: str) -> None:
    """Refuse a control's shape if no policy at all has it, even without the user's limits."""
    form = description.forms[name]
    description = replace(description, limits=tuple(limit for limit in description.limits if not limit.stated))
    edges = every(description.step or (description.end - description.start) / 1000, description.start, description.end)
    lower, upper = (side[list(description.controls).index(name)] for side in step_bounds(description, edges))
    if form.window:
        if not np.all((lower <= form.idle) & (form.idle <= upper)):
            message = f"Outside its window {name} is idle, at {form.idle:g}, which its moving bounds rule out at times."
            raise InputError(f"{message} Widen the bounds.", ("window",))
        return
    if form.max_change:
        least, most = reachable(form.max_change, lower, upper)
        slack, first = 1e-9 * form.max_change, abs(np.clip(form.before, least[0], most[0]) - form.before)
        if np.any(least > most + slack) or first > form.max_change + slack:
            raise InputError(
                f"From {figure(form.before)} before the plan, {name} cannot move fast enough to keep within its "
                "bounds, and to be idle wherever it is not active. Raise this, or widen the bounds or active.",
                ("max_change",),
            )
    if form.levels:
        size = len(edges) * len(form.levels) ** 2 * max(form.duration, form.gap)
        require_size(size, MAX_MOVES, "moves between levels", "Lengthen the step, or list fewer levels.", "levels")
        if form.max_change and np.diff(form.levels).max() > form.max_change * (1 + 1e-9):
            message = f"Two neighbouring levels are {np.diff(form.levels).max():g} apart, so {name} could never cross."
            raise InputError(f"{message} Raise this, or add a level between them.", ("max_change",))
        if not schedules_of(description, [name])[name].counts()[-1]:
            message = f"No schedule of these levels keeps {name} within its bounds and the rest of its shape."
            raise InputError(f"{message} Add a level, or loosen the shape.", ("levels",))


class ControlRanges:
    """The controls' bounds and `policy` over a plan's `span`, lowered to the parts of a `Description`.

    Attributes:
        widest: Each chosen control's lowest and highest bound.
        limits: The limits that enforce bounds which move.
        inputs: The steps that those limits read, and those of each fixed control.
        fixed: Each fixed control's lowest and highest bound.
        forms: The shapes of chosen controls, where they have more than `active`.
        ruled: The time in which each control with a rule is active. It is among the `fixed`, and idle as an input.
    """

    def __init__(
        self,
        equations: Equations,
        span: Span,
        step: float | None,
        policy: Mapping[str, Shape],
        held: Mapping[str, Span],
    ) -> None:
        self.widest, self.limits, self.inputs = dict[str, Span](), list[Limit](), dict[str, Steps]()
        self.fixed, self.forms, self.ruled = dict[str, Span](), dict[str, Form](), dict[str, Span]()
        self._equations, self._span, self._step = equations, span, step
        if key := min(policy.keys() - {key for name in equations.bounds for key in _keys_for(name)}, default=None):
            hint = nearest(key, equations.bounds if stem(key) != key else map(stem, equations.bounds))
            raise InputError(f"'{key}' is not one of the model's controls. {hint}", ("policy", key))
        gates = {
            key: _active_gate(equations, span, step if shape.fixed is None else None, key, shape)
            for key, shape in policy.items()
            if shape.active
        }
        jumps = [steps.jumps for steps in (*equations.known_inputs().values(), *gates.values())]
        self._times = merge(np.linspace(*span, 1001), np.concatenate([[], *jumps]))[:-1]
        for name, bounds in equations.bounds.items():
            lows, highs = (self._extremes(bound, held)[side] for side, bound in enumerate(bounds))
            if not np.all((lows <= highs) & np.isfinite(highs - lows)):
                message = "The bounds must stay finite, with the lower under the upper, throughout the plan."
                raise InputError(message, ("model", "controls", name))
            shape, gate = policy.get(key := key_of(name, policy), Shape()), gates.get(key)
            with at_key("policy", key):
                if shape.fixed is not None:
                    with at_key("fixed"):
                        self.inputs[name] = _fixed_steps(equations, name, shape.fixed, gate, self._times, span[1])
                elif shape.is_rule:
                    self._add_ruled(name, shape, gate)
                else:
                    self._add_chosen(name, key, shape, gate, lows, highs)
                    continue
                self.fixed[name] = (float(lows.min()), float(highs.max()))

    def _add_ruled(self, name: str, shape: Shape, gate: Steps | None) -> None:
        if not self._step:
            raise InputError("A rule is read at each of the policy's steps. Say how often, as in step = 7.", ("on",))
        edges = _active_edges(gate, self._span, self._step) if gate else self._span
        self.ruled[name] = span = float(edges[0]), float(edges[-1])
        self.inputs[name] = Steps.constant(self._equations.idle(name))
        _require_lengths(self._equations, name, shape, span, self._step)

    def _extremes(self, bound: Expr, held: Mapping[str, Span]) -> tuple[np.ndarray, np.ndarray]:
        """A bound's lowest and highest value at each time, over the ranges of any `held` names that it reads."""
        names = sorted(bound.names & held.keys())
        corners = (dict(zip(names, map(Number, own), strict=True)) for own in product(*(held[name] for name in names)))
        values = [self._equations.values(substitute(bound, corner), self._times) for corner in corners]
        return np.min(values, axis=0), np.max(values, axis=0)

    def _add_chosen(
        self, name: str, key: str, shape: Shape, gate: Steps | None, lows: np.ndarray, highs: np.ndarray
    ) -> None:
        """Record a control that is not fixed. `lows` and `highs` are its bounds over time; `gate` is 1 while active."""
        equations, span, step = self._equations, self._span, self._step
        (lower, upper), idle = equations.bounds[name], equations.idle(name)
        own = (float(lows.min()), float(highs.max()))
        if shape.max_change or shape.window or shape.levels:
            edges = span if not gate else _active_edges(gate, span, step) if step else gate.jumps.clip(*span)
            self.forms[name] = form_of(equations, name, shape, (float(edges[0]), float(edges[-1])), own, step)
        if shape.window or idle in (shape.levels or ()):  # It rests at idle, even where that is outside its bounds.
            lower, lows = (lower, lows) if lower.names else (Number(min(own[0], idle)), lows.clip(max=idle))
            upper, highs = (upper, highs) if upper.names else (Number(max(own[1], idle)), highs.clip(min=idle))
        if gate:
            self.inputs[on := f"allowed({key})"] = gate
            lower, upper = (idle + Name(on) * (bound - idle) for bound in (lower, upper))
            lows, highs = (np.where(gate.at(self._times), values, idle) for values in (lows, highs))
        self.widest[name] = (float(lows.min()), float(highs.max()))
        for relation, bound in ((">=", lower), ("<=", upper)):
            if bound.names:
                self.limits.append(Limit(f"{name} {relation} its bound", Name(name), relation, bound, span, False))


def key_of(control: str, policy: Mapping[str, Shape]) -> str:
    """The key of `policy` that shapes a control: its stratum's, or that of one of its labels, or that for all."""
    return next((key for key in _keys_for(control) if key in policy), stem(control))


def _keys_for(control: str) -> list[str]:
    parts = [part for label in labels_in(control)[:1] if JOINT in label for part in label.split(JOINT)]
    return [control, *(subscripted(stem(control), part) for part in parts), stem(control)]


def _fixed_steps(
    equations: Equations, name: str, given: float | Steps, gate: Steps | None, times: np.ndarray, end: float
) -> Steps:
    """A fixed control's steps, checked against its bounds at `times`.

    It is idle before them, outside `gate` and after `end`.
    """
    clock, idle = equations.clock, equations.idle(name)
    steps = Steps.constant(idle).then(given.on(clock)) if isinstance(given, Steps) else Steps.constant(given)
    if steps.times[min(1, len(steps.times) - 1)] >= end:
        plan = clock.spell(times[0], end)
        raise InputError(f"These steps begin after the plan, which runs {plan}. Their times are on the model's clock.")
    times = merge(np.append(times, end), steps.jumps)[:-1]
    values = np.where(gate.at(times) if gate else True, steps.at(times), idle)
    lows, highs = (equations.values(bound, times) for bound in equations.bounds[name])
    slack = 1e-12 * (highs - lows)
    if len(outside := np.flatnonzero(((values < lows - slack) | (values > highs + slack)) & (values != idle))):
        at = outside[0]
        raise InputError(
            f"{values[at]:g} is outside the bounds of {name}, which are {lows[at]:g} to {highs[at]:g} on "
            f"{clock.label(times[at])}. Change it, or widen the bounds."
        )
    changes = np.diff(values, prepend=np.nan) != 0
    for time in times[changes]:
        require_on_grid(equations.model, time - times[0], f"{time:g}")
    return Steps.of([*times[changes], end], [*values[changes], idle])


def _active_gate(equations: Equations, span: Span, step: float | None, key: str, shape: Shape) -> Steps:
    """The input that is 1 while a shape is `active`, which must be for some of the plan."""
    clock = equations.clock
    with at_key("policy", key, "active"):
        first, last = (gate := switch(shape.active, clock)).jumps
        if last <= span[0] or first >= span[1]:
            plan = clock.spell(*span)
            raise InputError(f"This lies outside the plan, which runs {plan}. Its times are on the model's clock.")
        for time in gate.jumps.clip(*span):
            require_on_grid(equations.model, time - span[0], f"{time:g}")
        if step and len(_active_edges(gate, span, step)) < 2:
            steps = f"{clock.length(step)}, counted from {clock.label(span[0])}"
            raise InputError(f"No whole step of the policy ({steps}) fits in this. Widen it, or shorten the step.")
    return gate


def _active_edges(gate: Steps, span: Span, step: float) -> np.ndarray:
    """The edges of the policy's steps that lie wholly where `gate` is 1."""
    edges, (first, last) = every(step, *span), gate.jumps
    return edges[(edges >= first - resolution(edges)) & (edges <= last + resolution(edges))]


def window_warnings(description: Description, policy: Mapping[str, Shape]) -> Iterator[str]:
    """Of an `active` period that is narrowed, because its ends fall between the policy's steps."""
    span, clock = (description.start, description.end), description.clock
    for key, shape in policy.items():
        if shape.active and shape.fixed is None and description.step:
            edges = _active_edges(gate := switch(shape.active, clock), span, description.step)[[0, -1]]
            if np.abs(edges - gate.jumps.clip(*span)).max() > resolution(np.array(span)):
                yield (
                    f"{key} is active only {clock.spell(*edges)}, since the policy changes only between whole steps. "
                    "Move the window to the steps' edges, or shorten the step."
                )
