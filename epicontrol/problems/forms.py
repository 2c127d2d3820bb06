"""Lowers each declared shape to a Form, and refuses one that no policy could have."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from epicontrol.errors import InputError, at_key
from epicontrol.model.clock import every, on_grid, resolution
from epicontrol.model.equations import Equations
from epicontrol.model.wording import figure
from epicontrol.problems.description import Description, Span
from epicontrol.problems.problem import require_on_grid, require_size
from epicontrol.problems.schedules import Schedules
from epicontrol.problems.shape import Form, Shape
from epicontrol.problems.step_bounds import reachable, step_bounds

MAX_MOVES = 5_000_000
SHORTEST = 1e-5
"""Of a window, as a share of the time in which it may lie."""


def form_of(equations: Equations, name: str, shape: Shape, span: Span, bounds: Span, step: float | None) -> Form:
    """`span` is the part of the plan in which the control is active. Its value before the plan is yet to be read."""
    idle = equations.idle(name)
    for key in ("max_change", "levels") if not shape.window else ():
        if getattr(shape, key) and not step:
            raise InputError("This needs the policy's steps. Say how often it may change, as in step = 7.", (key,))
    for key in ("window", "min_duration", "min_gap"):
        if length := getattr(shape, key):
            with at_key(key):
                _require_length(equations, name, shape, length, span, step)
    for level in (level for level in shape.levels or () if level != idle and not bounds[0] <= level <= bounds[1]):
        message = f"{level:g} is outside the bounds of {name}, which are {bounds[0]:g} to {bounds[1]:g}."
        raise InputError(f"{message} Change it, or widen the bounds.", ("levels",))
    if shape.min_gap and idle not in (shape.levels or ()):
        message = f"A gap is a time when {name} is idle, at {idle:g}, which is not one of its levels."
        raise InputError(f"{message} Add it to them, or remove this.", ("min_gap",))
    duration, gap = (round(length / (step or 1)) for length in (shape.min_duration, shape.min_gap))
    levels = tuple(sorted(set(shape.levels or ())))
    return Form(span, bounds, idle, idle, shape.max_change, shape.window, levels, duration, gap)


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
    early = 1e3 * resolution(np.array([start, description.end])) * (start > system.start)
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
    """Some policy must have this control's shape, whatever becomes of the user's limits."""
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
