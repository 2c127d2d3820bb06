"""ClosedLoop: a trial of a plan's strategy in simulated worlds."""

import re
from math import ceil
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, InstanceOf, model_validator

from epicontrol.errors import InputError, at_key
from epicontrol.language.declaration import (
    FrozenDict,
    Table,
    Whole,
    Written,
    named,
    plain,
    require_known,
)
from epicontrol.language.expression.tree import stem
from epicontrol.model.model import Model
from epicontrol.problems.control import Control
from epicontrol.problems.overlay import overlay
from epicontrol.problems.problem import names_read, unread_cure
from epicontrol.problems.sequel import Sequel

MAX_WORLDS, MAX_PLANS = 10_000, 50_000
SHARED_WITH_WORLDS = ("use", "controls", "strata", "start", "time_unit")


class ClosedLoop(Sequel):
    """Try a strategy in simulated worlds, in each of which the planner sees only the rows that it reports.

    Args:
        control: A `Control`, or its `Plan`. The strategy is one plan; a new plan every `replan`; or its rules.
        worlds: How many. They are drawn from the fit's posterior, and from the model's uncertain parameters.
        world: Keys of the model that hold in the worlds alone, such as `{"stochastic": true}`. After a fit, they apply
            from the plan's start.
    """

    section: ClassVar[str] = "closed_loop"
    follows = Control

    control: InstanceOf[Control]
    worlds: Annotated[Whole, Field(ge=1)] = 100
    world: Annotated[Table[Any], Written("Model")] = FrozenDict()

    def __init__(self, /, control: Any, **keys: Any) -> None:
        super().__init__(control, **keys)

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        control = self.control
        if control.free_end:
            raise InputError("Worlds need a fixed end. Give the horizon that the plan chose.", ("control", "horizon"))
        require_trial_size(self.worlds, self.size)
        for name, own in self.model.controls.items() if control.replans else ():
            if own.law or own.per == "pair":
                kind = "follows a feedback law" if own.law else "is for each pair of strata"
                message = f"Each decision joins the control's history, and {name} {kind}, so it cannot."
                raise InputError(f"{message} Change that, or remove replan.", ("model", "controls", name))
        with at_key("world"):
            self._require_world()
        return self

    def _require_world(self) -> None:
        for name in self.world:
            if name in self.model.parameters:
                raise InputError(f"This is a parameter. Write parameters.{name}, or uncertain.{name}.", (name,))
        require_known(self.world, Model.known_keys())
        for key in SHARED_WITH_WORLDS:
            if key in self.world:
                raise InputError("The planner and the worlds share this. Set it in [model].", (key,))
        model, control = self.in_worlds(self.model), self.control
        try:
            self.known(model).as_world()
        except InputError as error:
            raise InputError(error.message, error.key[1:] if error.key[:1] == ("model",) else ()) from None
        texts = [control._texts(), plain(control.observing.observed) if control.observing else []]
        read = names_read(model, texts)
        lasting = names_read(model._unchecked(compartments={}), texts) if control.observing else read
        for key in ("parameters", "uncertain"):
            if name := min(named(self.world.get(key, {})).keys() - lasting, default=""):
                if name not in read:
                    raise InputError(
                        f"Nothing reads {name}, so it would have no effect. {unread_cure(model, name, read)}",
                        (key, name),
                    )
                message = f"{name} sets only initial values, and the worlds go on from the state that the fit found."
                raise InputError(f"{message} Remove it; or for another state, give a restart.", (key, name))

    def in_worlds(self, model: Model) -> Model:
        """A version of the planner's `model`, with the keys of `world` laid over it."""
        if not self.world:
            return model
        with at_key("uncertain"):
            redrawn = named(self.world.get("uncertain", {}))
        keys, fitted = (
            model.to_dict(),
            set(map(stem, self.control.fit.problem.varying if self.control.fit else ())),
        )
        # The steps of a fitted rate are linear, which must not pass to those that take their place.
        gone = {*redrawn, *(name for name in fitted if name in self.world.get("parameters", ()))}
        keys["parameters"] = {name: own for name, own in keys.get("parameters", {}).items() if name not in gone}
        return Model(**overlay(keys | ({"restart": None} if "restart" in self.world else {}), self.world, ("model",)))

    def known(self, model: Model) -> Control:
        """The plan's problem in a world with this `model`, where a mean or a worst case is that world's own."""

        def alone(text: str) -> str:
            return re.sub(r"\b(mean|worst)\s*\(", "(", text)

        control = self.control
        goals = {key: alone(text) for key in ("minimize", "maximize") if (text := getattr(control, key))}
        limits = [own.replace(limit=alone(own.limit)) for own in control.subject_to]
        return control.replace(model=model, fit=None, probability=None, subject_to=limits, **goals)

    @property
    def overridden(self) -> set[str]:
        """The names, without any stratum, to which `world` gives a value of its own."""
        return {stem(name) for key in ("parameters", "uncertain") for name in named(self.world.get(key, {}))}

    @property
    def size(self) -> int:
        """The plans that it takes: in each world, any later ones of the strategy, and one with that world known."""
        control = self.control
        return self.worlds * (
            ceil(control.longest / control.replan - 1e-7) if control.replan and control.replans else 1
        )

    def _texts(self) -> list[Any]:
        return [self.control._texts(), self.world]


def require_trial_size(worlds: int, plans: int) -> None:
    if worlds > MAX_WORLDS or plans > MAX_PLANS:
        raise InputError(
            f"This trial has {worlds:,} worlds and takes {plans:,} plans, and the limits are {MAX_WORLDS:,} and "
            f"{MAX_PLANS:,}. Ask for fewer worlds or scenarios, or replan less often.",
            ("worlds",),
        )
