"""Write a compartmental model once; fit it, forecast, and find the mildest intervention that meets your limits."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epicontrol._version import __version__
from epicontrol.errors import InputError, SolveError
from epicontrol.nlp.pyomo_plugin import register as _register_with_pyomo

if TYPE_CHECKING:
    from epicontrol.data.reading import read
    from epicontrol.forecast.ensemble import ensemble
    from epicontrol.forecast.scoring import score
    from epicontrol.methods.collocation import Collocation
    from epicontrol.methods.feedback import Feedback
    from epicontrol.methods.gradient_flow import GradientFlow
    from epicontrol.methods.lasso_basis import LassoBasis
    from epicontrol.methods.propagation import Galerkin, MonteCarlo, Quadrature
    from epicontrol.methods.reduced_basis import ReducedBasis
    from epicontrol.methods.shooting import Shooting
    from epicontrol.methods.sliding_window import SlidingWindow
    from epicontrol.methods.sweep import Sweep
    from epicontrol.model.model import Model
    from epicontrol.problems.analysis_results import CostEffectivenessResult, SensitivityResult
    from epicontrol.problems.closed_loop import ClosedLoop
    from epicontrol.problems.control import Control
    from epicontrol.problems.cost_effectiveness import CostEffectiveness
    from epicontrol.problems.fit import Fit
    from epicontrol.problems.forecast import Forecast
    from epicontrol.problems.results import ClosedLoopResult, FitResult, ForecastResult, Plan, Simulation
    from epicontrol.problems.sensitivity import Sensitivity
    from epicontrol.problems.simulate import Simulate
    from epicontrol.study.loading import load
    from epicontrol.study.solve import solve, to_casadi, to_pyomo

__all__ = [
    "ClosedLoop",
    "ClosedLoopResult",
    "Collocation",
    "Control",
    "CostEffectiveness",
    "CostEffectivenessResult",
    "Feedback",
    "Fit",
    "FitResult",
    "Forecast",
    "ForecastResult",
    "Galerkin",
    "GradientFlow",
    "InputError",
    "LassoBasis",
    "Model",
    "MonteCarlo",
    "Plan",
    "Quadrature",
    "ReducedBasis",
    "Sensitivity",
    "SensitivityResult",
    "Shooting",
    "Simulate",
    "Simulation",
    "SlidingWindow",
    "SolveError",
    "Sweep",
    "__version__",
    "ensemble",
    "load",
    "read",
    "score",
    "solve",
    "to_casadi",
    "to_pyomo",
]

# Loaded on first use, so that `epicontrol --help` does not wait for pandas and CasADi.
_HOMES = {
    "ClosedLoop": "problems.closed_loop",
    "ClosedLoopResult": "problems.results",
    "Collocation": "methods.collocation",
    "Control": "problems.control",
    "CostEffectiveness": "problems.cost_effectiveness",
    "CostEffectivenessResult": "problems.analysis_results",
    "Feedback": "methods.feedback",
    "Fit": "problems.fit",
    "FitResult": "problems.results",
    "Forecast": "problems.forecast",
    "ForecastResult": "problems.results",
    "Galerkin": "methods.propagation",
    "GradientFlow": "methods.gradient_flow",
    "LassoBasis": "methods.lasso_basis",
    "Model": "model.model",
    "MonteCarlo": "methods.propagation",
    "Plan": "problems.results",
    "Quadrature": "methods.propagation",
    "ReducedBasis": "methods.reduced_basis",
    "Sensitivity": "problems.sensitivity",
    "SensitivityResult": "problems.analysis_results",
    "Shooting": "methods.shooting",
    "Simulate": "problems.simulate",
    "Simulation": "problems.results",
    "SlidingWindow": "methods.sliding_window",
    "Sweep": "methods.sweep",
    "ensemble": "forecast.ensemble",
    "load": "study.loading",
    "read": "data.reading",
    "score": "forecast.scoring",
    "solve": "study.solve",
    "to_casadi": "study.solve",
    "to_pyomo": "study.solve",
}

_register_with_pyomo()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epicontrol' has no attribute {name!r}")
    return getattr(import_module(f"epicontrol.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
