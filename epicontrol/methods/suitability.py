"""Refuses a method that cannot serve a problem, before anything is solved."""

from epicontrol.errors import InputError
from epicontrol.methods.gradient_flow.method import GradientFlow
from epicontrol.methods.lasso_basis.form import require_keys
from epicontrol.methods.lasso_basis.method import LassoBasis
from epicontrol.methods.lasso_basis.regressor import regressor_of
from epicontrol.methods.names import Method
from epicontrol.model.diagnose import never_starts
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit


def require_suited(method: Method | None, problem: Fit | Control) -> None:
    if isinstance(problem, Fit) and not isinstance(method, LassoBasis):
        _require_a_case(problem.bind())
    own = getattr(method, "start", None) or method
    if not isinstance(own, GradientFlow | LassoBasis):
        return
    instead = 'Use "collocation" or "shooting" alone.'
    if not isinstance(problem, Fit):
        raise InputError(f"{own.name} learns rates from data, and a plan has none to learn. {instead}", ("method",))
    if isinstance(own, LassoBasis):
        require_keys(problem, own, starting=own is not method)
        regressor_of(problem, own, validating=True)
    elif not problem.varying:
        message = "gradient_flow learns rates that change with time, and this fit has none in varying."
        raise InputError(f"{message} {instead}", ("method",))
    elif any(rate.basis for rate in problem.varying.values()):
        raise InputError(f"gradient_flow moves each knot freely, so it takes no basis. {instead}", ("method",))


def _require_a_case(bound: BoundFit) -> None:
    structure = bound.without_data.structure
    if bound.states and bound.states.times[0] > structure.system.start:
        early = bound.times[0] > structure.system.start
        first, begins = map(structure.equations.clock.label, (bound.states.times[0], structure.system.start))
        raise InputError(
            f"A whole run takes its first state from the table, which has no complete row on {begins}. "
            f'Start on {first}; or use observe, or method = "lasso_basis".',
            ("model" if early else "data", "start"),
        )
    if bound.states and never_starts(structure):
        first = bound.states.times[bound.states.first_case(structure.system.constants, structure.infected)]
        raise InputError(
            "Nobody is infected in the first row, so a whole run from there has no outbreak. Start the data "
            f'at the first case, on {structure.equations.clock.label(first)}; or use method = "lasso_basis".',
            ("data", "start"),
        )
