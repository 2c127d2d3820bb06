"""A plan's description with another end; and with its end as an unknown, by stretching its last part in time."""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from epicontrol.language.expression.evaluate import substitute
from epicontrol.language.expression.tree import TIME, Expr, Name
from epicontrol.language.steps import Steps
from epicontrol.problems.control import EQUAL_STEPS
from epicontrol.problems.description import Decisions, Description, Limit, Peak, Span, Variable

HORIZON, STRETCHED, SHARE = "horizon()", "(stretched)", "(share stretched)"

Spanned = TypeVar("Spanned", Limit, Peak)


def ended(description: Description, horizon: float) -> Description:
    """Cut short at this `horizon`. Unless its policy has a `step`, it gets equal ones."""
    end = description.start + horizon

    def cut(own: Spanned) -> Spanned:
        return replace(own, during=(min(own.during[0], end), min(own.during[1], end))) if own.during else own

    def begins(limit: Limit) -> bool:
        return not limit.during or limit.during[0] < end

    return replace(
        description,
        end=end,
        step=description.step or horizon / EQUAL_STEPS,
        step_is_default=not description.step,
        limits=tuple(map(cut, filter(begins, description.limits))),
        peaks={name: cut(peak) for name, peak in description.peaks.items()},
        soft=tuple(replace(own, limit=cut(own.limit)) for own in description.soft if begins(own.limit)),
    )


@dataclass(frozen=True)
class Stretch:
    """A `description` whose time after the `anchor` is stretched evenly, so that its horizon is the unknown `HORIZON`.

    Its own times stay as they are, and each rate is multiplied by how fast real time passes. Whatever breaks after the
    anchor moves with the end, so it is exact only if nothing does that should stay on its date.
    """

    description: Description
    anchor: float

    def posed(self, bounds: Span) -> Description:
        """With the horizon within these `bounds`."""
        own, system = self.description, self.description.system
        gained, length = Name(HORIZON) - (own.end - own.start), own.end - self.anchor
        inputs = {HORIZON: Steps.constant(own.end - own.start)}
        if self.anchor == own.start:
            share, speed = (Name(TIME) - own.start) / length, Name(HORIZON) / length
        else:
            inputs[SHARE] = Steps.of([self.anchor, own.end], [0, 1], linear=True)
            inputs[STRETCHED] = Steps.of([-np.inf, self.anchor], [0, 1])
            share, speed = Name(SHARE), 1 + Name(STRETCHED) * gained / length
        real: dict[str, Expr] = {TIME: Name(TIME) + share * gained}
        for name, steps in system.inputs.items():
            if steps.linear and steps.times[-1] > self.anchor:
                inputs[slope := f"slope({name})"] = Steps.of(
                    steps.times, steps.slope(np.nextafter(steps.times, np.inf))
                )
                real[name] = Name(name) + Name(slope) * share * gained
        moved = own.map(lambda expr: substitute(expr, real))
        rates = {name: speed * rate for name, rate in moved.system.rates.items()}
        return replace(
            moved,
            system=replace(system, rates=rates, inputs={**system.inputs, **inputs}),
            controls={**own.controls, HORIZON: Variable(bounds)},
            held=(*own.held, HORIZON),
        )

    def real(self, times: np.ndarray, horizon: float) -> np.ndarray:
        """What these of its own times are, at this `horizon`."""
        own = self.description
        return times + (times - self.anchor).clip(0) * (own.start + horizon - own.end) / (own.end - self.anchor)

    def unstretched(self, decisions: Decisions) -> tuple[float, Decisions]:
        """The horizon among these `decisions`, and the rest in real time."""
        horizon = float(decisions.policy[HORIZON].values[0])
        policy = {name: Steps.of(self.real(own.times, horizon), own.values) for name, own in decisions.policy.items()}
        return horizon, Decisions(policy={name: own for name, own in policy.items() if name != HORIZON})
