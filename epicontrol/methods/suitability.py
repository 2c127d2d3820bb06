"""Refuses a method that cannot serve a problem, before anything is solved."""

from epicontrol.errors import InputError
from epicontrol.methods.feedback import law_of
from epicontrol.methods.lasso_basis.method import LassoBasis
from epicontrol.methods.lasso_basis.regression import regressor_of, require_keys, require_searchable
from epicontrol.methods.names import Method
from epicontrol.methods.propagation import Propagation
from epicontrol.methods.reduced_basis.method import ReducedBasis
from epicontrol.methods.settings import Feedback, GradientFlow, SlidingWindow, Sweep
from epicontrol.model.diagnose import never_starts
from epicontrol.model.feedback import INSTEAD
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit
from epicontrol.problems.policy import key_of
from epicontrol.problems.simulate import Simulate

Learner = GradientFlow | LassoBasis | SlidingWindow | ReducedBasis
ALONE = 'Use "collocation" or "shooting" alone.'


def require_suited(method: Method | None, problem: Simulate | Fit | Control) -> None:
    if isinstance(problem, Simulate) or isinstance(method, Propagation):
        _require_uncertain_run(method, problem)
    elif isinstance(method, Sweep | Feedback):
        _require_free_plan(method, problem)
    elif isinstance(problem, Fit):
        _require_fit(method, problem)
    elif learner := _learner(method):
        raise InputError(f"{learner.name} learns rates from data, and a plan has none to learn. {ALONE}", ("method",))


def _learner(method: Method | None) -> Learner | None:
    """The method or its start, whichever serves only fits."""
    own = getattr(method, "start", None) or method
    return own if isinstance(own, Learner) else None


def _require_fit(method: Method | None, problem: Fit) -> None:
    if not isinstance(method, ReducedBasis):
        _require_bases(problem)
    elif problem.varying:
        from epicontrol.methods.reduced_basis.requirements import require_served

        require_served(problem, method)
    if not isinstance(method, LassoBasis):
        _require_a_case(problem.bind())
    if isinstance(learner := _learner(method), LassoBasis):
        require_keys(problem, learner, starting=learner is not method)
        require_searchable(regressor_of(problem, learner, validating=True), learner)
    elif learner:
        _require_free_rates(learner, problem)


def _require_free_rates(method: Learner, problem: Fit) -> None:
    if not problem.varying:
        message = f"{method.name} learns rates that change with time, and this fit has none in varying."
        raise InputError(f"{message} {ALONE}", ("method",))
    if any(rate.basis for rate in problem.varying.values()):
        raise InputError(f"{method.name} moves each knot freely, so it takes no basis. {ALONE}", ("method",))
    if isinstance(method, SlidingWindow):
        for key in (key for key in ("estimate", "smoothness", "validate", "subject_to") if getattr(problem, key)):
            message = "sliding_window fits the varying rates alone, one window at a time."
            raise InputError(f"{message} Remove {key}, or fit with {INSTEAD}.", (key,))
        method.reach(problem.bind().spacing)


def _require_uncertain_run(method: Method | None, problem: Simulate | Fit | Control) -> None:
    if method is None:
        return
    if not isinstance(problem, Simulate):
        message = f"{method.name} takes the means of a simulation. Leave it out here: a plan chooses its own cases."
    elif not problem.model.uncertain:
        message = "A simulation takes a method only if the model has uncertain parameters. Leave it out."
    elif not isinstance(method, Propagation):
        message = f'{method.name} does not simulate. Use "quadrature", "galerkin" or "monte_carlo".'
    else:
        count = len(problem.model.uncertain)
        method.require_size(method.levels(count)[:2][-1], count)
        return
    raise InputError(message, ("method",))


def _require_free_plan(method: Sweep | Feedback, problem: Fit | Control) -> None:
    """Neither has a multiplier for a limit, so both serve only bounds on the controls."""
    if isinstance(problem, Fit):
        history = " To fit a feedback law's cost, make the law a control's history." * isinstance(method, Feedback)
        raise InputError(f"{method.name} makes plans. Fit with {INSTEAD}.{history}", ("method",))
    description = (method.applied_to(problem) if isinstance(method, Feedback) else problem).outline()
    if not description.controls:
        raise InputError(f"Every control is fixed, so {method.name} has nothing to choose. Leave it out.", ("method",))
    for name, form in description.forms.items():
        key = "window" if form.window else "levels" if form.levels else "max_change"
        message = f"{method.name} sets each step freely within the bounds, so it cannot keep this shape."
        raise InputError(f"{message} Plan with {INSTEAD}.", ("policy", key_of(name, problem.policy), key))
    for limit in (limit for limit in description.limits if limit.stated and not description.is_bound(limit)):
        on_states = limit.during and limit.names & set(description.system.states)
        kind = "a limit on the states" if on_states else "more than a bound on one control"
        message = f'{method.name} cannot keep "{problem.subject_to[limit.item].limit}", which is {kind}.'
        raise InputError(f"{message} Plan with {INSTEAD}.", ("subject_to", limit.item))
    if isinstance(method, Feedback):
        law_of(description, method)
    elif description.peaks:
        raise InputError(f"sweep cannot serve peak(...), a limit on the states. Plan with {INSTEAD}.", ("method",))
    elif description.uncertain:
        raise InputError(f"sweep follows one run, and this model is uncertain. Plan with {INSTEAD}.", ("method",))


def _require_bases(problem: Fit) -> None:
    for name, own in problem.varying.items():
        if not own.basis and "basis" in ([own.future] if own.future else problem.future):
            raise InputError('future = "basis" needs a basis. Give one, or another future.', ("varying", name))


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
