"""The shape of one control: as `[control.policy]` declares it, and as solvers read it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, model_validator

from epicontrol.errors import InputError
from epicontrol.language.clock import Period, resolution
from epicontrol.language.declaration import (
    AT_IMPORT,
    Declaration,
    Finite,
    Formula,
    NotNegative,
    Positive,
    Written,
    is_list,
    number,
    require_known,
)
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import Expr
from epicontrol.language.steps import Steps

MOST_LEVELS = 20
RULE, NO_RULE = ("on", "off", "level"), ("levels", "window", "max_change")
"""The keys of a rule, and those that cannot go with one."""


def number_or_steps(value: Any) -> float | Steps:
    """A control's values, as a user gives them."""
    if is_list(value):
        raise InputError('Write a number, or { steps = [[time, value], ...] }. One stratum has its own key: "u[65+]".')
    if isinstance(value, Mapping):
        return Steps(**value)
    return value if isinstance(value, Steps) else number(value)


def _fixed_values(value: Any) -> float | Steps | None:
    if isinstance(value, Mapping):
        require_known(value, ["steps"])
    if isinstance(found := None if value is None else number_or_steps(value), Steps) and found.linear:
        raise InputError("A control holds its value between steps. Remove this key.", ("linear",))
    return found


def _levels(value: Any) -> Any:
    if not is_list(value) or not 1 <= len(value) <= MOST_LEVELS:
        raise InputError(f"List the values that the control may take, {MOST_LEVELS} at most, as in [0, 1].")
    return tuple(value)


def as_shape(value: Any) -> Any:
    if not isinstance(value, Mapping | Declaration):
        raise InputError("This must be a table, such as { fixed = 0.3 }, { window = 30 } or { levels = [0, 1] }.")
    return value


class Shape(Declaration):
    """What one control may do. Lengths are in the model's unit of time.

    Args:
        active: [from, to] on the model's clock. Outside it the control is idle.
        fixed: Its values, which are then not chosen. This overrides every key but `active`, so a scenario can set it.
        max_change: The most that it moves from one step to the next, and at first from its value before the plan.
        window: It is idle but for one block of this length, whose start and level are chosen.
        levels: The only values that it takes.
        on: Makes it follow a rule, which switches it on at any step where this holds, such as "H >= 1000".
        off: When the rule switches it off again, such as "H <= 400". By default, as soon as `on` does not hold.
        level: Its value while the rule has it on: a number or an expression. By default its upper bound.
        min_duration: The least time for which a level other than idle is held.
        min_gap: The least time for which it is idle between two spells.
    """

    model_config = AT_IMPORT
    active: Period | None = None
    fixed: Annotated[float | Steps | None, PlainValidator(_fixed_values), Written(float, Steps)] = None
    max_change: Positive | None = None
    window: Positive | None = None
    levels: Annotated[tuple[Finite, ...], BeforeValidator(_levels)] | None = None
    on: str | None = None
    off: str | None = None
    level: Formula | None = None
    min_duration: NotNegative = 0.0
    min_gap: NotNegative = 0.0

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.fixed is not None:
            return self
        if self.on is not None:
            for key in NO_RULE:
                if getattr(self, key):
                    raise InputError(
                        "A rule is either off or at its level, so this cannot apply. Remove either.", (key,)
                    )
            return self
        for key in RULE:
            if getattr(self, key) is not None:
                raise InputError('This is part of a rule. Say when it acts, as in on = "H >= 1000".', (key,))
        for key in ("max_change", "min_duration", "min_gap"):
            if getattr(self, key) and self.window:
                raise InputError("A window is one block at one level, so this cannot apply. Remove either.", (key,))
            if getattr(self, key) and not self.levels and key != "max_change":
                raise InputError("This is about the spells at each level. Add levels, as in levels = [0, 1].", (key,))
        if self.levels and not self.window and len(set(self.levels)) < 2:
            raise InputError(f"List two different levels or more, or write fixed = {self.levels[0]:g}.", ("levels",))
        return self

    @property
    def is_rule(self) -> bool:
        return self.on is not None and self.fixed is None


@dataclass(frozen=True)
class Form:
    """A chosen control's `Shape` on the model's clock.

    It acts only within `span`, where it has `bounds`, and is otherwise `idle`. `before` is its value as the plan
    starts. `duration` and `gap` count the policy's steps. A window whose start is settled is `held` at one level
    throughout `span`.
    """

    span: tuple[float, float]
    bounds: tuple[float, float]
    idle: float
    before: float
    max_change: float | None = None
    window: float | None = None
    levels: tuple[float, ...] = ()
    duration: int = 0
    gap: int = 0
    held: bool = False
    owed: int | None = None
    """If its history leaves a spell or a gap under way, the steps for which that must still go on."""

    @property
    def searched(self) -> bool:
        """Whether it needs a discrete search, over levels or a window's start, and not just one smooth program."""
        return bool(self.window or self.levels)

    def acts(self, edges: np.ndarray) -> np.ndarray:
        """Which of the steps between `edges` lie within `span`."""
        middles = (edges[1:] + edges[:-1]) / 2
        return np.asarray((middles > self.span[0]) & (middles < self.span[1]))

    def starts(self, edges: np.ndarray) -> np.ndarray:
        """Those of `edges` at which the window can start."""
        assert self.window
        close = 1e3 * resolution(edges)
        return edges[(edges >= self.span[0] - close) & (edges + self.window <= self.span[1] + close)]

    def nearest(self, level: float) -> float:
        """The nearest level that a window may have."""
        return min(self.levels, key=lambda own: abs(own - level), default=float(np.clip(level, *self.bounds)))

    def block(self, start: float, level: float) -> Steps:
        """The policy of a window that begins at `start`, at this `level`."""
        assert self.window
        return Steps.constant(self.idle).then(Steps.of([start, start + self.window], [level, self.idle]))


class Condition(NamedTuple):
    """It holds where `gap` is above 0, and unless it is `strict` at 0 too."""

    gap: Expr
    strict: bool

    def holds(self, values: Mapping[str, Any]) -> Any:
        return (np.greater if self.strict else np.greater_equal)(numeric(self.gap, values), 0)


@dataclass(frozen=True)
class Rule:
    """A control's rule on the model's clock. It acts only within `span`, and is otherwise `idle`.

    A spell lasts at least `duration`, and a rest between two at least `gap`. As the plan starts, the control
    `was_on` or not, and has been so `since` some time.
    """

    on: Condition
    off: Condition
    level: Expr
    idle: float
    span: tuple[float, float]
    duration: float
    gap: float
    was_on: bool
    since: float

    @property
    def names(self) -> frozenset[str]:
        return self.on.gap.names | self.off.gap.names | self.level.names

    def is_on(self, time: float, values: Mapping[str, Any], was_on: np.ndarray, since: np.ndarray) -> np.ndarray:
        """For the step that begins at `time`, in each of some worlds. Where both conditions hold, it is on."""
        close = 1e3 * resolution(np.array([*self.span, time]))
        wanted = self.on.holds(values) | (was_on & ~self.off.holds(values))
        free = time - since >= np.where(was_on, self.duration, self.gap) - close
        return np.asarray(np.where(free, wanted, was_on) & (self.span[0] - close <= time < self.span[1] - close))
