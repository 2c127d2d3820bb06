"""Every method, by its name."""

from typing import Any

from epicontrol.errors import InputError, nearest
from epicontrol.language.declaration import require_table
from epicontrol.methods.direct import Collocation, Shooting, Transcribed
from epicontrol.methods.lasso_basis.method import LassoBasis
from epicontrol.methods.propagation import Galerkin, MonteCarlo, Propagation, Quadrature
from epicontrol.methods.reduced_basis.method import ReducedBasis
from epicontrol.methods.settings import Feedback, GradientFlow, SlidingWindow, Sweep

Method = Transcribed | GradientFlow | LassoBasis | ReducedBasis | SlidingWindow | Sweep | Feedback | Propagation
METHODS: dict[str, type[Method]] = {
    "collocation": Collocation,
    "shooting": Shooting,
    "gradient_flow": GradientFlow,
    "lasso_basis": LassoBasis,
    "reduced_basis": ReducedBasis,
    "sliding_window": SlidingWindow,
    "sweep": Sweep,
    "feedback": Feedback,
    "quadrature": Quadrature,
    "galerkin": Galerkin,
    "monte_carlo": MonteCarlo,
}


def as_method(method: Any) -> Method | None:
    """A method from its name, or from a table of its name and settings."""
    if method is None or isinstance(method, Method):
        return method
    if method in METHODS.values():
        return method()
    keys = {"name": method} if isinstance(method, str) else require_table(method)
    if (name := str(keys.get("name", "collocation"))) not in METHODS:
        key = {"pyomo": "backend", "casadi": "backend", "ipopt": "solver", "cyipopt": "solver"}.get(name)
        hint = f'It is a setting: method = {{ {key} = "{name}" }}.' if key else nearest(name, METHODS)
        raise InputError(f"There is no method '{name}'. {hint}")
    for key in () if "name" in keys else [key for key in keys if key not in Collocation.model_fields]:
        for owner in (other for other, own in METHODS.items() if key in own.model_fields):
            raise InputError(f'This is a setting of {owner}. Add name = "{owner}".', (key,))
    return METHODS[name](**keys)
