"""A method's `starts` and `guess`: how a user helps a search."""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field, PlainValidator

from epicontrol.data.files import MAX_RESULT_BYTES, read_text
from epicontrol.data.reading import read
from epicontrol.data.repeats import SeveralSeries
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.declaration import FrozenDict, Whole, Written, flat_name, named
from epicontrol.language.expression.tree import stem
from epicontrol.language.steps import Steps
from epicontrol.language.wording import few
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions, Description, Span
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult, Plan
from epicontrol.problems.shape import number_or_steps
from epicontrol.problems.simulate import Simulate
from epicontrol.solving.method import Method

MOST_STARTS = 1000
GUESS = ("method", "guess")

Values = Mapping[str, float | Steps]


class _Stored(FrozenDict[float | Steps]):
    """Values from a table or a result, where names that the model lacks are other columns and no slips."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Stored, (dict(self),)


def _values(guess: Any) -> Values | None:
    """From a table of values, a policy as a DataFrame or a file, or an earlier result or its result.json."""
    if guess is None:
        return None
    if isinstance(guess, Plan | FitResult):
        return _of_result(guess)
    if isinstance(guess, str | Path) and Path(guess).suffix.lower() == ".json":
        return _stored_estimates(Path(guess))
    if isinstance(guess, str | Path | pd.DataFrame):
        return _columns(guess)
    if not isinstance(guess, Mapping) or not guess:
        raise InputError("Give a value for each name, as in { u = 0.3 }; a policy.csv; or an earlier fit or plan.")
    found = {}
    for name, value in named(guess, flat_name).items():
        with at_key(name):
            found[name] = number_or_steps(value)
    return FrozenDict(found)


def _of_result(result: Plan | FitResult) -> Values:
    if isinstance(result, Plan) and result.tables.keys() & {"policy", "nearest_policy"}:
        table = result.nearest_policy if result.status == "infeasible" else result.policy
        controls = _columns(table) if table.columns.difference(["time", "date"]).size else {}
        assert result.description
        held = result.description.structure.equations.held
        return _Stored({**controls, **{held[name]: own for name, own in (result.chosen or {}).items()}})
    if not isinstance(result, FitResult) or not result.ok:
        raise InputError(f"That result is {result.status}, so it holds no answer. Give another, or a table of values.")
    rates = _columns(result.tables["rates"], result.varying, linear=True) if result.varying else {}
    return _Stored({**result.parameters, **rates})


def _stored_estimates(path: Path) -> Values:
    try:
        fit = json.loads(read_text(path, MAX_RESULT_BYTES))["fit"]
        constants, varying = {name: float(own) for name, own in fit["parameters"].items()}, list(fit["varying"])
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        constants, varying = {}, []
    if not constants and not varying:
        raise InputError(f"{path.name} holds no fitted values. Name the folder of a run that solved a [fit].")
    return _Stored({**constants, **(_columns(path.with_name("rates.csv"), varying, linear=True) if varying else {})})


def _columns(table: Any, names: Collection[str] | None = None, linear: bool = False) -> Values:
    """Each column as steps, on dates if the table has any, since an earlier run may have had another start.

    Of several alternatives, it is the first.
    """
    try:
        data = read(table)
    except SeveralSeries:
        data = read(table, where={"alternative": 1})
    found: dict[str, float | Steps] = {}
    for name in names or [*data.values, *(name for name in data.faults if name not in data.labels)]:
        rows = tuple(row for row in zip(data.times, data.numbers(name), strict=True) if not np.isnan(row[1]))
        if rows and name.lower() not in ("time", "date"):
            with suppress(InputError):  # What is no name is no control.
                found[flat_name(name)] = Steps(steps=rows, linear=linear)
    if not found:
        raise InputError(f"{data.source} has no column of values. Give it one for each control, under its name.")
    return _Stored(found)


class Searching(Method):
    """A method that searches from several starts."""

    starts: Annotated[Whole, Field(ge=1, le=MOST_STARTS)] | None = None
    guess: Annotated[Values | None, PlainValidator(_values), Written(str, {str: Written(float, Steps)})] = None

    def require(self, problem: Simulate | Fit | Control) -> None:
        super().require(problem)
        if self.guess and isinstance(problem, Fit):
            self.guessed(problem).bind()
        elif self.guess and isinstance(problem, Control):
            self.guesses(problem.outline())

    def guesses(self, description: Description) -> tuple[Decisions, ...]:
        """A control that the guess leaves out is idle. A shared control takes the mean of its strata's guesses."""
        if not self.guess:
            return ()
        given, policy = dict[str, Steps](), {}
        ranges = description.ranges | {name: description.controls[name].bounds for name in description.held}
        for name, own in self._chosen(ranges, ranges, "control").items():
            with at_key(*GUESS, name):
                given[name] = steps = own.on(description.clock) if isinstance(own, Steps) else Steps.constant(own)
                if len(steps.times) > 1 and not (
                    steps.times[0] < description.end and steps.times[-1] > description.start
                ):
                    span = description.clock.spell(description.start, description.end)
                    raise InputError(f"Its times lie outside the plan, {span}. Move them.")
        for name in description.controls:
            exact = [given[key] for key in (name, stem(name)) if key in given][:1]
            parts = exact or [own for key, own in given.items() if stem(key) == name]
            parts = parts or [
                description.system.inputs[name] if name in description.held else Steps.constant(description.idle[name])
            ]
            times = np.unique(np.concatenate([own.times for own in parts]).clip(description.start))
            policy[name] = Steps.of(times, np.mean([own.at(times) for own in parts], axis=0))
        return (Decisions(policy=policy),)

    def guessed(self, problem: Fit) -> Fit:
        """The fit with the guess for its declared values. A value that it does not estimate stays as it is."""
        if not self.guess:
            return problem
        bound, model = problem.bind(), problem.model
        ranges = {bound.names.get(name, name): own.bounds for name, own in bound.without_data.variables.items()}
        values = self._chosen(ranges, [*ranges, *model.parameters, *model.compartments], "estimate")
        for name, own in values.items():
            if isinstance(own, Steps) and _among(name, bound.names.values()):
                raise InputError("This is estimated as a constant. Give one number.", (*GUESS, name))
        try:
            return problem.replace(model=model.with_values(**values))
        except InputError as error:
            raise InputError(error.message, GUESS) from None

    def _chosen(self, ranges: Mapping[str, Span], known: Collection[str], kind: str) -> Values:
        """The guess's values for what the problem chooses within `ranges`. A name that is not `known` is a slip."""
        assert self.guess
        found = {}
        for name, own in self.guess.items():
            if spans := [span for key, span in ranges.items() if name in (key, stem(key)) or key == stem(name)]:
                found[name], values = own, [value for _, value in own.steps] if isinstance(own, Steps) else [own]
                lower, upper = min(span[0] for span in spans), max(span[1] for span in spans)
                far = [value for value in values if max(lower - value, value - upper) > upper - lower > 0]
                if far and not (isinstance(self.guess, _Stored) and kind == "estimate"):
                    message = f"{far[0]:g} is far outside the bounds, which are {lower:g} to {upper:g}."
                    raise InputError(f"{message} Check its units.", (*GUESS, name))
            elif not isinstance(self.guess, _Stored) and not _among(name, known):
                raise InputError(f"There is no such {kind}. {nearest(name, known)}", (*GUESS, name))
        if not found:
            raise InputError(f"It names no {kind}, but only {few(self.guess)}. Give a value for {few(ranges)}.", GUESS)
        return found


def _among(name: str, names: Collection[str]) -> bool:
    """Whether it is one of them, or the whole of which one is a stratum."""
    return name in names or name in map(stem, names)
