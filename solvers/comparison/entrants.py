"""Who takes part, and what each does once the clock runs."""

import ast
import shutil
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

OURS, ON_PYOMO = "epicontrol", "epicontrol-pyomo"


class Entrant(NamedTuple):
    title: str
    module: str = ""
    needs: str = "casadi"


ENTRANTS = {
    OURS: Entrant("epicontrol"),
    ON_PYOMO: Entrant("epicontrol on Pyomo"),
    "shooting": Entrant("CasADi, single shooting", "shooting"),
    "opti": Entrant("CasADi Opti", "opti"),
    "pyomo": Entrant("pyomo.dae", "pyomo_dae", "pyomo"),
    "rockit": Entrant("rockit", "rockit_ocp", "rockit"),
    "gekko": Entrant("GEKKO", "gekko_apm", "gekko"),
    "scipy": Entrant("SciPy", "scipy_fit", "scipy"),
}


def missing(who: str) -> str:
    """What this entrant lacks and how to get it, or ""."""
    if not find_spec(ENTRANTS[who].needs):
        return f'{ENTRANTS[who].title} is not installed. Run: pip install -e ".[peers]"'
    if who == "pyomo" and not shutil.which("ipopt"):
        return "pyomo.dae needs `ipopt` on PATH. Get it with: conda install -c conda-forge ipopt"
    return ""


def _task(study: dict[str, Any]) -> str:
    if "control" in study:
        return "quickest" if isinstance(study["control"]["horizon"], list) else "plan"
    return "rates" if "varying" in study["fit"] else "fit"


def ready(who: str, problem: str, study: dict[str, Any]) -> Callable[[], Any]:
    """Import what the entrant needs. What is returned declares the problem, solves it and gives the answer."""
    if module := ENTRANTS[who].module:
        solve = getattr(import_module(f"peers.{module}"), _task(study))
        declare = getattr(import_module("peers.models"), problem.replace("-", "_"))
        return lambda: solve(declare(study))
    import casadi
    import pandas

    from epicontrol import Collocation, Control, Fit, Model, solve

    casadi.has_nlpsol("ipopt")  # Loads the library, as the peers do.
    pandas.Index(["time"])  # Finishes pandas' own imports.
    if who == ON_PYOMO:
        import_module("pyomo.environ")
        solve = partial(solve, method=Collocation(backend="pyomo"))

    def run() -> Any:
        model = Model(**study["model"])
        if "control" in study:
            plan = solve(Control(model, **study["control"]))
            policy = plan.policy.drop(columns="time")
            return (policy.assign(horizon=plan.horizon) if _task(study) == "quickest" else policy).to_numpy()
        fit = solve(Fit(model, study["data"], **study["fit"]))
        if varying := study["fit"].get("varying"):
            return fit.tables["rates"][list(varying)].to_numpy()  # `rates` would add intervals, which no peer gives.
        return [fit.parameters[name] for name in study["fit"]["estimate"]]

    return run


def lines(who: str, problem: str, study: dict[str, Any]) -> int:
    """Of a peer's equations and its solve, with the functions that they call, but no comments or blank lines."""
    folder, functions = Path(__file__).parents[1] / "peers", {}
    for module in ("sidarthe", "opti", "models", ENTRANTS[who].module):
        text = (folder / f"{module}.py").read_text(encoding="utf-8")
        functions |= {own.name: (own, text) for own in ast.parse(text).body if isinstance(own, ast.FunctionDef)}
    used = [problem.replace("-", "_"), _task(study)]
    for name in used:
        calls = [own.func for own in ast.walk(functions[name][0]) if isinstance(own, ast.Call)]
        shared = [own.attr for own in calls if isinstance(own, ast.Attribute) and ast.unparse(own.value) == "by_hand"]
        local = [own.id for own in calls if isinstance(own, ast.Name) and own.id != "slope"]
        used += sorted({*shared, *local} & functions.keys() - {*used})
    code = [line.strip() for name in used for line in ast.get_source_segment(*functions[name][::-1]).splitlines()]
    return sum(bool(line) and not line.startswith(("#", '"""')) for line in code)
