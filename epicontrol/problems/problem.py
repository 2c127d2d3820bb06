"""What every problem shares: a model, the form of a study file, limits on its size, and a check for unread names."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any, ClassVar, Self

import tomli_w

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.clock import Clock, on_grid
from epicontrol.language.declaration import (
    Declaration,
    is_list,
    one_or_more,
    parse_toml,
    plain,
    require_table,
    words_in,
)
from epicontrol.language.steps import is_moving
from epicontrol.language.wording import few, greek_name
from epicontrol.model.equations import Equations
from epicontrol.model.flat import Flat
from epicontrol.model.model import Model
from epicontrol.model.structure import Structure
from epicontrol.simulation.integrator import euler_grid

SHARED = ("model", "data", "fit", "control", "observing")
"""Keys of a problem that a study file holds in tables of their own."""


class Problem(Declaration):
    section: ClassVar[str]

    model: Model

    def __init__(self, /, model: Model, **keys: Any) -> None:
        if not isinstance(model, Model | Mapping):
            cure = "For the fitted one, write fit.model." if is_fit(model) else "Declare one first."
            raise InputError(f"This must be a Model, not {type(model).__name__}. {cure}", ("model",))
        if "method" in keys:
            raise InputError("A problem has no method. Give it to solve, as in solve(problem, method).", ("method",))
        Declaration.__init__(self, **{"model": model, **keys})
        if isinstance(model, Model):
            require_read(model, self._texts(), model._remembered("overrides", dict), complete=False)

    def _texts(self) -> list[Any]:
        """The values of its own keys, as a study file holds them."""
        return [plain(value) for key, value in self if key not in SHARED]

    def to_toml(self) -> str:
        """The text of a study file that holds this problem and all that it needs."""
        own = self.to_dict()
        return tomli_w.dumps({**{key: own.pop(key) for key in SHARED if key in own}, self.section: own})

    def to_latex(self) -> str:
        """A LaTeX document with the model's equations; and for a `Control`, Pontryagin's conditions."""
        from epicontrol.model.formulas import Formulas  # SymPy takes a third of a second to import.
        from epicontrol.model.latex import document, model_section

        formulas = Formulas(self.model)
        return document([*model_section(formulas, self.model.labels.items()), *self._conditions(formulas)])

    def _conditions(self, formulas: Any) -> Iterable[str]:
        """What its LaTeX has after the model."""
        return ()

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The problem that `to_toml` wrote."""
        study = parse_toml(text)
        with at_key(cls.section):
            own = require_table(study.get(cls.section))
        shared: dict[str, Any] = {key: study.get(key) for key in SHARED[:2] if key in cls.model_fields}
        return cls(**shared, **own)


def is_fit(value: Any) -> bool:
    return hasattr(value, "solution") and hasattr(value, "recipe")


def structure_of(equations: Equations) -> Structure:
    """The structure, with any error placed under `[model]`."""
    with at_key("model"):
        return Structure(equations)


def require_on_grid(model: Model | Flat, span: float, what: str) -> None:
    """A model in discrete time has values only at whole numbers of its step."""
    if model.dynamics and not on_grid(span, model.dynamics.euler):
        step = Clock(model.time_unit).length(model.dynamics.euler)
        raise InputError(f"{what} is not a whole number of the model's Euler steps ({step}). Change either.")


def require_size(count: float, limit: int, what: str, cure: str, *key: Any) -> None:
    if count > limit:
        raise InputError(f"This needs {count:,.0f} {what}, and the limit is {limit:,}. {cure}", key)


def require_span(equations: Equations, start: float, horizon: float) -> None:
    """Refuse a run that ends off the calendar, or that a model in discrete time cannot make."""
    equations.clock.moment(start + horizon)
    if dynamics := equations.model.dynamics:
        euler_grid(dynamics.euler, equations.start, start + horizon)
    require_on_grid(equations.model, horizon, "The horizon")


KINDS = {"compartments": "compartment", "definitions": "definition", "controls": "control"}


def require_read(model: Model, asked: Any, overrides: Mapping[str, str], complete: bool) -> None:
    """Refuse an override of a catalogue model that nothing reads, since the default would silently stand in for it.

    `asked` holds the text of the problems and their methods. Unless that is `complete`, another problem may yet read
    the name, and only one that looks mistaken is refused. `overrides` gives each name's table.
    """
    read = names_read(model, asked) if overrides else set()
    faults = []
    for name, table in overrides.items():
        if name not in read and (_looks_mistaken(model, name, read) or (complete and table != "definitions")):
            fault = f"Nothing reads the {KINDS.get(table, 'parameter')} {name}, so it would have no effect."
            faults.append((f"{fault} {unread_cure(model, name, read)}", ("model", table, name)))
    if faults:
        raise InputError(" ".join(text for text, _ in faults[:3]), faults[0][1])


def unread_warnings(model: Model, asked: Any, written: Collection[str] = ()) -> Iterator[str]:
    """Warnings of parameters and controls that nothing reads. `asked` holds the text of the problems and their methods.

    A parameter draws one if it looks mistaken, or is among those `written` in a whole study's own text. Any other may
    be read by another problem, or be a catalogue model's, which the user cannot remove.
    """
    read, in_model = names_read(model, asked), names_read(model, [])
    for name in {**model.parameters, **model.uncertain}:
        matrix = any(map(is_list, one_or_more(model.parameters.get(name))))  # No catalogue model brings one.
        if name not in read and (_looks_mistaken(model, name, read) or matrix or name in (*written, *model.uncertain)):
            yield f"Nothing reads the parameter {name}, so it has no effect. {unread_cure(model, name, read)}"
    for name in model.controls:
        if name not in in_model:
            yield f"No flow reads the control {name}, so it cannot change the epidemic. Put it in a flow."


def names_read(model: Model, asked: Any) -> set[str]:
    """The names that the flows, the initial values, the controls and the texts `asked` read, directly or not."""
    texts = [list(model.flows), model.flows, model.compartments, plain(model.controls), plain(model.auxiliary), asked]
    steps = {name: plain(own) for name, own in model.parameters.items() if any(map(is_moving, one_or_more(own)))}
    return words_in(texts, {**model.parameters, **steps, **model.definitions})


def _similar_names(model: Model, name: str, read: set[str]) -> list[str]:
    """The declared names that are `read`, and of which `name` may be a misspelling."""
    declared = [*model.parameters, *model.uncertain, *model.definitions, *model.controls, *model.compartments]
    known = [other for other in declared if other in read]
    close = get_close_matches(_spelt_out(name), [other.casefold() for other in known], cutoff=0.75)
    return [other for other in known if other.casefold() in close]


def _spelt_out(name: str) -> str:
    """In lower case, with each Greek letter as its name."""
    return "".join(map(greek_name, name.casefold()))


def _is_r0(name: str) -> bool:
    return name.casefold().replace("_", "") == "r0"


def _looks_mistaken(model: Model, name: str, read: set[str]) -> bool:
    return _is_r0(name) or bool(_similar_names(model, name, read))


def unread_cure(model: Model, name: str, read: set[str]) -> str:
    if _is_r0(name) and {"beta", "gamma"} <= read:
        return f'Make a rate follow it, as in beta = "{name} * gamma", or remove it.'
    if alike := _similar_names(model, name, read):
        return nearest(_spelt_out(name), alike)
    used = [other for other in model.parameters if other in read]
    return "Use it in a flow, or remove it." + (f" The parameters that are read are {few(used, 12)}." if used else "")
