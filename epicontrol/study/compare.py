"""Solves each part of a study by every method and back end that can serve it."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from time import perf_counter

from epicontrol.errors import InputError, explained, nearest
from epicontrol.methods import METHODS, as_method
from epicontrol.methods.direct import Automatic
from epicontrol.model.model import Model
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import FitResult, Plan
from epicontrol.problems.sensitivity import Sensitivity
from epicontrol.problems.simulate import Simulate
from epicontrol.report.trials import Trial, Trials
from epicontrol.solving.method import Method
from epicontrol.study.file import Study, in_file, read_groups
from epicontrol.study.solve import checked_method, solve
from epicontrol.work.jobs import answered, logged_as

log = logging.getLogger("epicontrol")

ROUTES = {"kind": ("multiple", "single"), "backend": ("casadi", "pyomo"), "solver": ("nnls", "ipopt", "cyipopt")}
"""The settings that change how a method gets its answer and not what it asks, each with the usual one first."""
BARE = {"compare": False}
"""The settings that keep a method from timing another's solve as its own."""


def compare_methods(path: Path, group: str | None = None) -> Iterator[Trials]:
    """The fit comes first. What follows it uses the fit by the study's own method."""
    study = _one(read_groups(path), group)
    problems = [
        problem
        for problem in study.problems
        if not isinstance(problem, Forecast | Sensitivity)
        and (problem.model.uncertain or not isinstance(problem, Simulate))
    ]
    if not problems:
        with in_file(path):
            raise InputError("A plain simulation has one method. Add a [fit] or [control] table, or model.uncertain.")
    _warm_up()
    model: Model | FitResult | None = None
    for problem in problems:
        own = study.methods[problem.section]
        if study.fit and not isinstance(problem, Fit):
            if model is None:
                yield Trials(problem.section, [], {"every method": "The study's own fit gave no model."})
                continue
            problem = problem.replace(model=model)
        yield (trials := _trials(problem, own, study.seed))
        if isinstance(problem, Fit) and trials.tried and isinstance(fit := trials.tried[0].result, FitResult):
            model = None if not fit.ok else fit.mean_model if len(fit.members) > 1 else fit


def _one(studies: Mapping[str, Study | InputError], label: str | None) -> Study:
    """By default the first group that can be read."""
    if label is None:
        study = next(own for own in studies.values() if isinstance(own, Study))
        if len(studies) > 1:
            log.warning("Of %d groups, only %s is compared. Name another with --group.", len(studies), study.group)
        return study
    if label not in studies:
        cure = "The study has no [data] by, so leave it out." if "" in studies else nearest(label, studies)
        raise InputError(f"--group: There is no group '{label}'. {cure}")
    return answered(studies[label])


def _trials(problem: Fit | Control | Simulate, own: Method | None, seed: int) -> Trials:
    """The study's own method is tried first, with its settings."""
    if own and isinstance(problem, Control):  # What its settings add to the plan must hold for the others too.
        problem = own.restated(problem)
    trials = Trials(problem.section, [], {})
    for name in sorted(METHODS, key=lambda name: not own or name != own.name):
        try:
            method = own if own and own.name == name and not isinstance(own, Automatic) else as_method(name)
            assert method
            method.require(problem)
        except InputError as error:
            trials.refused[name] = _reason(error)
            continue
        for label, route in _routes(method):
            try:
                trials.tried.append(_trial(label, problem, checked_method(route), seed))
            except InputError as error:
                trials.refused[label] = _reason(error)
            if trials.tried and isinstance(plan := trials.tried[-1].result, Plan) and plan.search and not plan.solver:
                only = Trial("simulation", plan, plan.message, plan.seconds)
                reason = "This plan's shape leaves no program to solve, so simulation alone settles it."
                return Trials(problem.section, [only], {"every other method": reason})
    return trials


def _reason(error: InputError) -> str:
    """Its first sentence. The cure that follows is for someone who chose that method."""
    if error.message.startswith("This key is required"):
        return f"It has no default for its setting {error.key[-1]}. Name the method in the study, with that."
    return re.split(r"(?<=\.) (?=[A-Z])", error.message)[0]


def _routes(method: Method) -> Iterator[tuple[str, Method]]:
    """The method, and then the same with each one setting changed."""
    method = method.replace(**{key: own for key, own in BARE.items() if key in type(method).model_fields})
    options = {key: list(_options(method, key)) for key in ROUTES if key in type(method).model_fields}
    options = {key: values for key, values in options.items() if values[1:]}
    first = {key: getattr(method, key) or values[0] for key, values in options.items()}
    for keys in [first, *(first | {key: own} for key in options for own in options[key] if own != first[key])]:
        words = [own for key, own in keys.items() if key != "solver" or own != options[key][0]]
        yield " ".join([method.name, *words]), method.replace(**keys)


def _options(method: Method, key: str) -> Iterator[str]:
    for value in ROUTES[key]:
        with suppress(InputError):
            method.replace(**{key: value})
            yield value


def _trial(label: str, problem: Fit | Control | Simulate, method: Method | None, seed: int) -> Trial:
    began = perf_counter()
    try:
        with logged_as(label):
            result = solve(problem.replace(), method, seed=seed)  # A copy, which remembers nothing of earlier trials.
    except InputError:
        raise
    except Exception as error:
        return Trial(label, None, str(explained(error)), perf_counter() - began)
    return Trial(label, result, result.message, result.seconds)


def _warm_up() -> None:
    """So that no method's time includes loading a library."""
    problem = Control(Model(use="sir"), horizon=2, step=1, minimize="integral(u**2 + I)")
    for backend in ROUTES["backend"]:
        solve(problem, {"backend": backend})
