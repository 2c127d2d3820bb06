"""The methods, each in a module of its own, and their registry. `solving/method.py` says what a method must do."""

from pkgutil import resolve_name
from typing import Any, cast

from epicontrol.errors import InputError, nearest
from epicontrol.language.declaration import require_table
from epicontrol.solving.method import Method

METHODS = {
    "collocation": "epicontrol.methods.collocation:Collocation",
    "shooting": "epicontrol.methods.shooting:Shooting",
    "gradient_flow": "epicontrol.methods.gradient_flow:GradientFlow",
    "lasso_basis": "epicontrol.methods.lasso_basis:LassoBasis",
    "reduced_basis": "epicontrol.methods.reduced_basis:ReducedBasis",
    "sliding_window": "epicontrol.methods.sliding_window:SlidingWindow",
    "sweep": "epicontrol.methods.sweep:Sweep",
    "feedback": "epicontrol.methods.feedback:Feedback",
    "quadrature": "epicontrol.methods.propagation:Quadrature",
    "galerkin": "epicontrol.methods.propagation:Galerkin",
    "monte_carlo": "epicontrol.methods.propagation:MonteCarlo",
}
"""Where each is, by the name that a study gives it. A method is imported only when it is asked for."""
SEARCH = ("starts", "guess")
"""With these settings alone, the choice of method stays ours."""


def registered() -> dict[str, type[Method]]:
    """Every method's class, by its name."""
    return {name: resolve_name(place) for name, place in METHODS.items()}


def owners(key: str) -> list[str]:
    """The methods that have this setting."""
    return [name for name, method in registered().items() if key in method.model_fields and key != "name"]


def as_method(method: Any) -> Method | None:
    """A method from its name, its class, or a table of its name and settings."""
    if method is None or isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        return method()
    keys = {"name": method} if isinstance(method, str) else require_table(method)
    if keys and keys.keys() <= set(SEARCH):
        return cast(Method, resolve_name("epicontrol.methods.direct:Automatic")(**keys))
    if (name := str(keys.get("name", "collocation"))) not in METHODS:
        key = {"pyomo": "backend", "casadi": "backend", "ipopt": "solver", "cyipopt": "solver"}.get(name)
        hint = f'It is a setting: method = {{ {key} = "{name}" }}.' if key else nearest(name, METHODS)
        raise InputError(f"There is no method '{name}'. {hint}")
    named: type[Method] = resolve_name(METHODS[name])
    for key in keys:
        if "name" not in keys and key not in named.model_fields and (others := owners(key)):
            raise InputError(f'This is a setting of {others[0]}. Add name = "{others[0]}".', (key,))
    return named(**keys)
