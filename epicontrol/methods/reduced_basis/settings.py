"""The settings of the reduced basis."""

import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, InstanceOf, PlainValidator, StrictBool, model_validator

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.declaration import (
    Declaration,
    FrozenDict,
    Named,
    NotNegative,
    Positive,
    Whole,
    Written,
    choice,
    identifier,
    is_list,
    named,
    number,
    one_or_more,
    require_known,
    require_table,
    whole,
)
from epicontrol.language.distribution import Distribution
from epicontrol.language.wording import listed
from epicontrol.model.equations import Equations, as_declared
from epicontrol.model.flat import at_means
from epicontrol.model.model import Model
from epicontrol.solving.method import Method

COUNT, MOST = 1309, 10_000
"""The paper's 2,618 scenarios are half from each model."""


@cache
def ready_made() -> dict[str, dict[str, Any]]:
    return tomllib.loads(files(__package__).joinpath("families.toml").read_text(encoding="utf-8"))


def _members(value: Any) -> tuple[str, ...]:
    names = value.split("+") if isinstance(value, str) else value if is_list(value) else [""]
    if not len(names) or not all(isinstance(name, str) and name.strip().isidentifier() for name in names):
        raise InputError('This must be a sum of the detailed model\'s compartments, such as "S + E".')
    return tuple(identifier(name.strip()) for name in names)


class Family(Declaration):
    """Scenarios of one detailed model.

    Args:
        model: A name from the catalogue, or a model's keys.
        ranges: Each parameter's `[lower, upper]` or distribution, or a number that fixes it. They become the
            model's `uncertain` parameters.
        collapse: Each of the small model's compartments as a sum of this one's, such as "S + E".
        count: The number of scenarios.
    """

    other_keys: ClassVar = {"ranges": {str: Written(float, tuple[float, float], Distribution)}}

    model: Annotated[InstanceOf[Model], Written(str, Model)]
    collapse: Named[Annotated[tuple[str, ...], PlainValidator(_members), Written(str, [str])]] = FrozenDict()
    count: Annotated[Whole, Field(ge=1, le=MOST)] = COUNT

    def __init__(self, /, **keys: Any) -> None:
        require_known(keys, self.known_keys())
        with at_key("ranges"):
            ranges = named(keys.pop("ranges", {}))
        if isinstance(name := keys.get("model"), str):
            ready = ready_made().get(name.lower(), {"model": {"use": name}, "ranges": {}, "collapse": {}})
            keys = {"collapse": ready["collapse"], **keys, "model": _with_ranges(ready["model"], ready["ranges"])}
        if "model" in keys:
            keys["model"] = _with_ranges(keys["model"], ranges)
        super().__init__(**keys)

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        model = self.model
        if not model.uncertain:
            raise InputError("Every scenario would be the same. Give ranges, as in { beta = [0.2, 0.6] }.", ("ranges",))
        if as_declared(model).awaits_data or model.restart or any(own.law for own in model.controls.values()):
            message = "A bank's model runs by itself, with no table, restart or feedback law. Remove that."
            raise InputError(message, ("model",))
        placed = [name for names in self.collapse.values() for name in names]
        for group, names in self.collapse.items():
            for name in names:
                if name not in model.compartments or placed.count(name) > 1:
                    unknown = f"is not a compartment of the detailed model. {nearest(name, model.compartments)}"
                    fault = "is counted twice. Keep one." if name in model.compartments else unknown
                    raise InputError(f"'{name}' {fault}", ("collapse", group))
        if left := [name for name in model.compartments if name not in placed]:
            raise InputError(
                f"This leaves out {listed(left)}. Put each in one of the fitted model's compartments, "
                'as in { S = "S + E", I = "I", R = "R + D" }.',
                ("collapse",),
            )
        return self


def _with_ranges(model: Any, ranges: Mapping[str, Any]) -> Model:
    """A range replaces a parameter's value, and a number in its place fixes it."""
    drawn, fixed = {}, {}
    for name, own in ranges.items():
        with at_key("ranges", name):
            if is_list(own) or isinstance(own, Mapping):
                drawn[name] = Distribution(**({"uniform": own} if is_list(own) else require_table(own)))
            else:
                fixed[name] = number(own)
    if not isinstance(model, Model):
        with at_key("model"):
            keys = dict(require_table(model))
            means = {name: own.moments[0] for name, own in drawn.items()}
            model = Model(**{**keys, "parameters": {**means, **fixed, **require_table(keys.get("parameters", {}))}})
    _require_read(model, ranges)
    with at_key("ranges"):
        return model.replace(
            parameters={name: own for name, own in model.parameters.items() if name not in drawn} | fixed,
            uncertain={name: own for name, own in model.uncertain.items() if name not in fixed} | drawn,
        )


def _require_read(model: Model, ranges: Mapping[str, Any]) -> None:
    known = [*model.parameters, *model.uncertain]
    equations = Equations(at_means(model), free=[name for name in ranges if name in known])
    read = {name for expr in (*equations.rates.values(), *equations.initial.values()) for name in expr.names}
    for name in ranges:
        if name not in read:
            hint = nearest(name, (other for other in known if other not in ranges))
            raise InputError(
                f"No flow and no initial value reads a parameter called '{name}'. {hint}", ("ranges", name)
            )


MOST_MODES, MOST_FAMILIES = 30, 8


def _bank(value: Any) -> tuple[Family, ...]:
    if len(entries := one_or_more(value)) > MOST_FAMILIES:
        raise InputError(f"A bank holds at most {MOST_FAMILIES} models. Merge some, with wider ranges.")
    found = []
    for position, entry in enumerate(entries):
        with at_key(position):
            keys = entry if isinstance(entry, Mapping | Family) else {"model": entry}
            found.append(keys if isinstance(keys, Family) else Family(**require_table(keys)))
    return tuple(found)


def _sizes(value: Any) -> tuple[int, ...]:
    sizes = sorted(set(map(whole, value[: MOST_MODES + 2] if isinstance(value, range) else one_or_more(value))))
    if not sizes or sizes[-1] > MOST_MODES:
        raise InputError(f"Give a number of modes from 0 to {MOST_MODES}, or a list of them.")
    return tuple(sizes)


class ReducedBasisSettings(Method):
    """The fields of `ReducedBasis`, whose docstring describes them."""

    name: Annotated[str, choice("reduced_basis")] = "reduced_basis"
    bank: Annotated[tuple[Family, ...], PlainValidator(_bank), Written(str, Family, [str | Family])] = ()
    reduction: Annotated[str, choice("greedy", "bounded_greedy", "nmf", "svd")] = "greedy"
    routine: Annotated[str, choice("rates", "counts")] | None = None
    sizes: Annotated[tuple[int, ...], PlainValidator(_sizes), Written(int, [int])] = (5, 6, 7, 8, 9, 10)
    exponential: StrictBool = True
    shift: NotNegative = 0.0
    reach: Positive | None = None
    length: Positive | None = None

    @property
    def backend(self) -> str:
        return "casadi" if self.routine == "counts" else "scipy"

    @property
    def solver(self) -> str:
        return "ipopt" if self.routine == "counts" else "nnls"
