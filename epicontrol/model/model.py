"""The Model: what a user declares."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import tomli_w
from pydantic import AfterValidator, BeforeValidator, PlainValidator, model_validator

from epicontrol.errors import InputError, at_key
from epicontrol.model.catalogue import from_catalogue
from epicontrol.model.clock import SECONDS, Time
from epicontrol.model.declaration import (
    Declaration,
    Formula,
    FrozenDict,
    Named,
    NotNegative,
    Positive,
    Table,
    choice,
    formula,
    or_table,
    pair,
    require_table,
)
from epicontrol.model.diagnose import on_grid
from epicontrol.model.equations import Equations, as_declared
from epicontrol.model.expression.parse import normalise
from epicontrol.model.reproduction import reproduction_number
from epicontrol.model.steps import FromColumn, Steps, function_of_time
from epicontrol.model.structure import Structure
from epicontrol.model.toml import parse_toml
from epicontrol.model.wording import listed


def _parameter(value: Any) -> float | str | Steps | FromColumn:
    return function_of_time(value) if isinstance(value, Mapping | Steps | FromColumn) else formula(value)


def _history(value: Any) -> Steps | FromColumn:
    if isinstance(history := function_of_time(value), Steps) and history.linear:
        raise InputError("A control holds its value between steps. Remove this key.", ("linear",))
    return history


def _dynamics(value: Any) -> Any:
    if isinstance(value, str) and value != "continuous":
        raise InputError('This must be "continuous", or a step such as { euler = 1 }.')
    return None if value == "continuous" else value


def _singular(unit: Any) -> Any:
    return unit.lower().removesuffix("s") if isinstance(unit, str) else unit


class ControlVariable(Declaration):
    """`idle` is the value when nothing is done; `history` is what was done before the plan starts."""

    bounds: Annotated[tuple[Formula, Formula], BeforeValidator(lambda value: pair(value))]
    idle: Formula | None = None
    history: Annotated[Steps | FromColumn, PlainValidator(_history)] | None = None


class Euler(Declaration):
    euler: Positive


class KnownState(Declaration):
    time: Time
    state: Named[NotNegative]


class Model(Declaration):
    """A compartmental model, written as flows.

    Args:
        compartments: Each compartment's initial value, a number or an expression of parameters.
        flows: "S -> I", or "infection: S -> I", to its rate in people (not per head) for each unit of time.
        parameters: Numbers, expressions of other parameters and `t`, `{"steps": [[time, value], ...]}`, or in a
            fit `{"column": name}`.
        controls: `[lower, upper]`, or a table of `bounds`, `idle` and `history`.
        definitions: Named sub-expressions, such as `N = "S + I + R"`.
        infections: The flows that infect, where that cannot be inferred.
        start: When the initial values hold: a number or a date.
        time_unit: How dates convert to time.
        dynamics: `{"euler": step}` for a model in discrete time.
        restart: A `time`, and the `state` from which a run goes on when it gets there. A fit with `states` sets it.
        use: A model from the catalogue, which the other keys then override.
    """

    compartments: Named[Formula]
    parameters: Named[Annotated[float | str | Steps | FromColumn, PlainValidator(_parameter)]] = FrozenDict()
    controls: Named[Annotated[ControlVariable, or_table("bounds")]] = FrozenDict()
    definitions: Named[Formula] = FrozenDict()
    flows: Table[Formula]
    infections: tuple[Annotated[str, AfterValidator(normalise)], ...] | None = None
    start: Time | None = None
    time_unit: Annotated[str, choice(*SECONDS), BeforeValidator(_singular)] = "day"
    dynamics: Annotated[Euler | None, BeforeValidator(_dynamics)] = None
    restart: KnownState | None = None

    def __init__(self, /, *, use: str | None = None, **keys: Any) -> None:
        super().__init__(**(keys if use is None else from_catalogue(use, keys)))

    @classmethod
    def known_keys(cls) -> list[str]:
        return [*super().known_keys(), "use"]

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        equations = as_declared(self)
        if not equations.awaits_data:
            equations.system()
        if self.restart and self.restart.state.keys() != self.compartments.keys():
            raise InputError(f"Give every compartment, and no more: {listed(self.compartments)}.", ("restart", "state"))
        if self.restart and not equations.awaits_data:
            with at_key("restart", "time"):
                span = equations.clock.time(self.restart.time) - equations.start
                if span <= 0 or (self.dynamics and not on_grid(span, self.dynamics.euler)):
                    raise InputError("This must come after the model's start, and on one of any Euler steps. Move it.")
        return self

    def with_values(self, **values: Any) -> Self:
        """A copy with new values for some parameters, or new initial values for some compartments."""
        given = {normalise(name): value for name, value in values.items()}
        for name in given.keys() - {*self.parameters, *self.compartments}:
            with at_key(name):
                Equations(self).require_value(name)
        return self.replace(
            parameters={name: given.get(name, old) for name, old in self.parameters.items()},
            compartments={name: given.get(name, old) for name, old in self.compartments.items()},
        )

    def _unchecked(self, **keys: Any) -> Self:
        """`replace`, for a model that is known to be sound or is about to be checked anyway."""
        return self.model_construct(**{**dict(self), **keys})

    def r0(self) -> float:
        """The basic reproduction number, from the next-generation matrix, with the controls idle."""
        value = reproduction_number(Structure(Equations(self)))
        if value is None:
            raise InputError(
                "R0 is not defined: no flow could be recognised as an infection, or the rates are undefined "
                'without infected people. Name the flows that infect, as in infections = ["infection"].',
                ("infections",),
            )
        return value

    def to_toml(self) -> str:
        """The `[model]` table of a study file."""
        return tomli_w.dumps({"model": self.to_dict()})

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The model in the text of a study file."""
        study = parse_toml(text)
        with at_key("model"):
            return cls(**require_table(study.get("model")))
