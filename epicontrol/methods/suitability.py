"""Refuses a method that cannot serve a problem, before anything is solved."""

from epicontrol.errors import InputError
from epicontrol.methods.gradient_flow.method import GradientFlow
from epicontrol.methods.lasso_basis.form import require_keys
from epicontrol.methods.lasso_basis.method import LassoBasis
from epicontrol.methods.lasso_basis.regressor import Regressor
from epicontrol.methods.transcribed import Method
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit


def require_suited(method: Method | None, problem: Fit | Control) -> None:
    own = getattr(method, "start", None) or method
    if not isinstance(own, GradientFlow | LassoBasis):
        return
    instead = 'Use "collocation" or "shooting" alone.'
    if not isinstance(problem, Fit):
        raise InputError(f"{own.name} learns rates from data, and a plan has none to learn. {instead}", ("method",))
    if isinstance(own, LassoBasis):
        require_keys(problem, own, starting=own is not method)
        Regressor(problem, problem.bind(problem.before_validation if problem.validate else None), own)
    elif not problem.varying:
        message = "gradient_flow learns rates that change with time, and this fit has none in varying."
        raise InputError(f"{message} {instead}", ("method",))
    elif any(rate.basis for rate in problem.varying.values()):
        raise InputError(f"gradient_flow moves each knot freely, so it takes no basis. {instead}", ("method",))
