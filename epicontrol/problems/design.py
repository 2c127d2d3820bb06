"""`choose`: the design constants of a plan. They are parameters and initial values that it sets once."""

from collections.abc import Collection, Mapping

import numpy as np

from epicontrol.errors import InputError, at_key
from epicontrol.language.expression.tree import Name, stem
from epicontrol.model.equations import Equations
from epicontrol.model.flat import at_means
from epicontrol.model.model import Model
from epicontrol.problems.description import Description, Span
from epicontrol.problems.shape import Shape


def design_constants(model: Model, choose: Mapping[str, Span], estimated: Collection[str]) -> dict[str, Span]:
    """The bounds of each, by its plain name. A vector's name stands for each of its values."""
    found: dict[str, Span] = {}
    equations = Equations(at_means(model)) if choose else None
    for name, (lower, upper) in choose.items():
        assert equations
        with at_key("choose", name):
            if not (lower < upper and np.isfinite(upper - lower)):
                raise InputError(
                    "Write [lower, upper], both finite, with lower below upper. To fix it, do not choose it."
                )
            if stem(name) in model.controls:
                raise InputError(
                    f"{name} is a control, and is chosen already. Declare a parameter for one fixed value."
                )
            vector = name in (*model.parameters, *model.compartments) and equations.strata.rank(name) == 1
            for each in equations.strata.flat_names(name) if vector else [name]:
                _require_choosable(each, lower, equations, estimated)
                found[each] = choose.get(each, (lower, upper))
    return found


def _require_choosable(name: str, lower: float, equations: Equations, estimated: Collection[str]) -> None:
    equations.require_value(name)
    if name in estimated or name in equations.model.uncertain:
        cure = "Multiply it by a parameter that is 1, and choose that."
        raise InputError(
            f"{name} is {'estimated' if name in estimated else 'uncertain'}, so no plan can set it. {cure}"
        )
    if name in equations.model.compartments:
        if lower < 0:
            raise InputError(f"{name} is a compartment, which cannot start below 0. Raise the lower bound.")
    elif equations.resolve(Name(name)).names:
        raise InputError(f"{name} changes with time. Multiply it by a parameter that is 1, and choose that.")


def require_servable(description: Description, free_end: bool, policy: Mapping[str, Shape]) -> None:
    """Refuse design constants that could have no effect, and a free end with what needs a fixed one."""
    system, structure = description.system, description.structure
    ruled = [name for rule in description.rules.values() for name in rule.names]
    read = system.feeding([*description.read_names(), *structure.compartments, *ruled])
    for name, symbol in structure.equations.held.items():
        if symbol not in read:
            raise InputError(f"Nothing reads {name}. Put it in a flow, a limit or the objective.", ("choose", name))
        if description.start > structure.system.start and system.start_moves([symbol]):
            cure = "Start the plan when the model does, or move people with a control."
            raise InputError(
                f"{name} sets an initial value, which is past when the plan starts. {cure}", ("choose", name)
            )
    if free_end and system.euler:
        raise InputError("A model in discrete time needs a fixed end. Try several with [scan].", ("horizon",))
    for key, shape in policy.items() if free_end else ():
        if shape.fixed is None and (shape.levels or shape.window or shape.max_change):
            cure = "Remove that shape, or try several fixed horizons with [scan]."
            raise InputError(f"Levels, windows and max_change need a fixed end. {cure}", ("policy", key))
