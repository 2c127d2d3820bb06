"""The parameters that `to_pyomo` leaves mutable: which they are, and the problem described again in their names."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from epicontrol.language.declaration import words_in
from epicontrol.language.expression.evaluate import rewrite
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import ZERO, Expr, stem
from epicontrol.language.steps import MovingSteps, Steps
from epicontrol.model.equations import Equations, may_stay_symbols
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.fit import Fit
from epicontrol.reductions.timing import has_unknown_times
from epicontrol.reductions.uncertainty import first_description
from epicontrol.solving.check import Checker
from epicontrol.solving.optimiser import Optimiser


def with_mutable_parameters(problem: Fit | Control, optimiser: Optimiser, start: Decisions, seed: int) -> Any:
    """The Pyomo model of the `optimiser`'s program, on the mesh and from the `start` that the declared values have."""
    posed, attempt = optimiser.description, optimiser.attempt(start)
    # Which draws or dates such a program holds was found by solving it for the declared values.
    if isinstance(problem, Control) and (problem.level or has_unknown_times(problem)):
        return optimiser.backend.export(posed, attempt)

    settled = words_in(list(_settled(problem, posed)), _formulas(problem))
    constants = [name for name in _constants(posed.structure.equations) if stem(name) not in settled]

    @cache
    def described(*stems: str) -> tuple[list[str], Description]:
        names = [name for name in constants if stem(name) in stems]
        if isinstance(problem, Fit):
            return names, _fit_in_symbols(problem, posed, names)
        return names, _plan_in_symbols(problem.plain, names, seed)

    stems = list(dict.fromkeys(map(stem, constants)))
    names, description = described(*may_stay_symbols(stems, lambda own: described(*own)))
    equations = description.structure.equations
    mutable = {name: equations.of_parameters(("parameters", name), _source(equations, name)) for name in names}
    guess = Checker(description).along(start, attempt.mesh).run
    return optimiser.backend.export(description, replace(attempt, guess=guess), mutable)


def _source(equations: Equations, name: str) -> Any:
    return equations.model.parameters.get(name)


def _constants(equations: Equations) -> list[str]:
    """The parameters that are numbers, or formulas of those alone. None is chosen, uncertain or changes with time."""

    @cache
    def constant(name: str) -> bool:
        if name in equations.chosen or name in equations.model.uncertain:
            return False
        if isinstance(source := _source(equations, name), str | Expr):
            return all(map(constant, (parse(source) if isinstance(source, str) else source).names))
        return isinstance(source, float) or (source is None and name == "pi")

    return list(filter(constant, equations.model.parameters))


def _formulas(problem: Fit | Control) -> Mapping[str, Any]:
    model = problem.model
    return {**model.parameters, **model.definitions, **model.compartments}


def _settled(problem: Fit | Control, posed: Description) -> Iterator[Any]:
    """The declarations that are worked out to numbers before there is a program. What they read cannot change."""
    model = problem.model
    controls = [own.to_dict() for own in model.controls.values()]
    for own in posed.structure.equations.model.parameters.values():
        if isinstance(own, MovingSteps):
            yield [list(at.names) if isinstance(at, Expr) else at for at, _ in own.steps]
    if isinstance(problem, Fit):
        yield controls, problem.states, [own.basis for own in problem.varying.values()]
        return
    yield [shape.to_dict() for shape in problem.policy.values()]
    yield [own.limit.text for own in problem.plain.outline().soft if own.limit.bound == ZERO]  # It has no share.
    if problem.policy or posed.system.delays:  # These read a control's idle value, which its bounds set.
        yield controls
    if posed.start > posed.structure.system.start:  # The time before the plan is simulated.
        yield controls, model.compartments, model.flows, [own.to_dict() for own in model.auxiliary.values()]


def _as_inputs(description: Description, names: Collection[str]) -> Description:
    """With these constants of the system as inputs that hold their values, so that no solve chooses them."""
    system = description.system
    inputs = {**system.inputs, **{name: Steps.constant(system.constants[name]) for name in names}}
    constants = {name: value for name, value in system.constants.items() if name not in inputs}
    return replace(description, system=replace(system, inputs=inputs, constants=constants))


def _plan_in_symbols(problem: Control, names: Collection[str], seed: int) -> Description:
    own = _as_inputs(problem.in_symbols(names), names)
    if not own.uncertain:
        return own
    # Each case's initial values follow the names that are held.
    return replace(first_description(replace(own, held=(*own.held, *names)), seed), held=own.held)


def _fit_in_symbols(problem: Fit, posed: Description, names: Collection[str]) -> Description:
    """`posed` in these names. It keeps the spreads, the smoothness and the scales that were found for it."""
    bound, series = problem.in_symbols(names), []
    for rows, before, after in zip(posed.series, problem.bind().columns, bound.columns, strict=True):
        series.append(replace(rows, loss=rewrite(rows.loss, {before.every_row.loss: after.every_row.loss}.get)))
    own = replace(bound.without_data, series=tuple(series), constants=posed.constants, rates=posed.rates)
    return _as_inputs(own, names)
