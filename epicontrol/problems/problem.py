"""What every problem shares: a model, and the form of a study file."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import tomli_w

from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import Clock, on_grid
from epicontrol.language.declaration import Declaration, plain, require_table
from epicontrol.language.toml import parse_toml
from epicontrol.model.equations import Equations
from epicontrol.model.flat import Flat
from epicontrol.model.model import Model
from epicontrol.model.structure import Structure
from epicontrol.problems.unread import require_read
from epicontrol.simulation.integrator import euler_grid

SHARED = ("model", "data")
"""Keys of a problem that are tables of their own in a study file."""


class Problem(Declaration):
    section: ClassVar[str]

    model: Model

    def __init__(self, /, model: Model, **keys: Any) -> None:
        if not isinstance(model, Model | Mapping):
            cure = "For the fitted one, write fit.model." if hasattr(model, "solution") else "Declare one first."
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

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The problem that `to_toml` wrote."""
        study = parse_toml(text)
        with at_key(cls.section):
            own = require_table(study.get(cls.section))
        shared: dict[str, Any] = {key: study.get(key) for key in SHARED if key in cls.model_fields}
        return cls(**shared, **own)


def structure_of(equations: Equations) -> Structure:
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
