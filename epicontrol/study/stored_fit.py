"""fit.json: a fit's problem, its data and its method's answer, from which the result is finished again."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol import fitting
from epicontrol.errors import InputError, at_key
from epicontrol.methods import as_method
from epicontrol.model.model import Model
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult, Recipe
from epicontrol.simulation.run import Run
from epicontrol.solving.check import Checker
from epicontrol.solving.method import Method
from epicontrol.solving.solution import Solution
from epicontrol.study import tagged

FIT = "fit.json"
OF_SOLUTION = ("tables", "reported", "spreads", "stepwise", "rivals", "reach")
OF_RESULT = ("message", "binding", "method", "backend", "solver", "iterations", "iteration", "starts", "choice")
"""What a result says of how it was found, which its solution does not tell."""


def to_text(fit: FitResult) -> str:
    """The posterior is left out, with its checks. It follows from the answer and the seed."""
    problem, recipe, later = fit.problem, fit.recipe, fit.summary.checks
    keys = problem.to_dict()
    told = {key: getattr(fit, key) for key in OF_RESULT}
    told["checks"] = tuple(check for check in fit.checks if check not in later)
    told["warnings"] = tuple(text for text in fit.warnings if all(text != check.detail for check in later))
    return tagged.dumps(
        {
            "model": keys["model"] | {"time_unit": problem.model.time_unit},
            "data": problem.data,
            "fit": {key: own for key, own in keys.items() if key not in ("model", "data")},
            "method": method.written() if (method := as_method(recipe.method)) else None,
            "seed": recipe.seed,
            "extended": recipe.extended,
            "answer": _answer(problem.bind(), fit.found),
            "told": told,
        }
    )


def from_text(text: bytes) -> FitResult:
    stored = tagged.loads(text)
    with at_key("model"):
        model = Model(**stored["model"])
    problem = Fit(model, stored["data"], **stored["fit"])
    recipe = Recipe(_usable(as_method(stored["method"]), problem), stored["seed"], stored["extended"])
    told = {key: stored["told"][key] for key in (*OF_RESULT, "checks", "warnings")}
    return fitting.restored(problem, recipe, solution_from(problem.bind(), stored["answer"]), told)


def _usable(method: Method | None, problem: Fit) -> Method | None:
    """A guess from an earlier result may name more than this fit has. Written out as a table, it would be refused."""
    if method and getattr(method, "guess", None):
        try:
            method.require(problem)
        except InputError:
            return method.replace(guess=None)
    return method


def _answer(bound: BoundFit, found: Solution) -> dict[str, Any]:
    """A run is large, so where the decisions give it again, only its times are kept."""
    decisions, run = found.outcome.decisions, found.outcome.run
    again = _run(bound, decisions, times := np.unique(run.times))
    same = run.states == again.states and all(np.array_equal(run[name], again[name]) for name in run.states)
    return {
        "status": found.status,
        "cost": found.cost,
        "decisions": decisions,
        "run": times if same else run,
        "members": {size: _answer(bound, own) for size, own in found.members.items()},
        **{key: getattr(found, key) for key in OF_SOLUTION},
    }


def solution_from(bound: BoundFit, answer: Mapping[str, Any]) -> Solution:
    """`answer` has a `status`, a `cost`, the `decisions`, and their `run` or its times. The rest may be left out."""
    decisions, run = answer["decisions"], answer["run"]
    outcome = Checker(bound.without_data).judge(decisions, run if isinstance(run, Run) else _run(bound, decisions, run))
    return Solution(
        answer["status"],
        replace(outcome, cost=answer["cost"]),
        members={size: solution_from(bound, own) for size, own in answer.get("members", {}).items()},
        **{key: answer[key] for key in OF_SOLUTION if key in answer},
    )


def _run(bound: BoundFit, decisions: Decisions, times: np.ndarray) -> Run:
    return bound.integrator.run(times, decisions.constants, decisions.policy)
