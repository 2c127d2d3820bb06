"""A scenario that keeps its study's fit: its model takes over from the fitted one where the data end."""

from dataclasses import dataclass, replace
from typing import Any

from epicontrol.language.declaration import FrozenDict
from epicontrol.language.expression.tree import stem
from epicontrol.model.model import Model
from epicontrol.model.reproduction import reported_r0
from epicontrol.problems.bound import BoundFit, Fitted
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult


@dataclass(frozen=True)
class PostFitOverrides:
    """A scenario's `model`. It takes the fit's estimates, except of the names that it has been `given` values for."""

    model: Model
    given: frozenset[str]

    def problem(self, fit: Fit) -> Fit:
        """`fit` with this model.

        It is only bound and never solved, so it is not validated: nothing may be left to estimate.
        """
        kept = {key: self._still_estimated(getattr(fit, key)) for key in ("estimate", "varying")}
        names = {stem(name) for own in kept.values() for name in own}
        guesses = {
            key: {**getattr(self.model, key), **{n: own for n, own in getattr(fit.model, key).items() if n in names}}
            for key in ("parameters", "compartments")
        }
        keys: dict[str, Any] = {**dict(fit), **kept, "model": self.model.replace(**guesses)}
        return Fit.model_construct(**keys)

    def result(self, fit: FitResult) -> FitResult:
        """`fit` with the same run and end state, from which a forecast goes on with this model."""
        assert fit.solution
        solution = self._fitted(fit.solution, bound := self.problem(fit.problem).bind())
        decisions = solution.decisions
        system = (structure := bound.without_data.structure).system
        system = replace(system, constants=decisions.constants, inputs={**system.inputs, **decisions.policy})
        return replace(
            fit,
            solution=solution,
            parameters=self._still_estimated(fit.parameters),
            varying=self._still_estimated(fit.varying),
            **reported_r0(structure, system),
            rt=None,
        )

    def plan(self, problem: Control, fit: FitResult) -> Control:
        """`problem` on the overridden `fit`'s model.

        If it starts after the fit ends, it begins from the fitted state.
        """
        problem = problem.replace(model=fit)
        model, clock = problem.model, fit.problem.clock
        assert problem.start is not None and fit.end is not None
        if clock.time(problem.start) >= clock.time(fit.end):
            model = model if model.uncertain else model.replace(restart=fit.restart)
        return problem.replace(model=model)

    def _fitted(self, fitted: Fitted, bound: BoundFit) -> Fitted:
        def kept(found: Decisions) -> Decisions:
            constants = {name: found.constants[name] for name in bound.names}
            return Decisions(constants, self._still_estimated(found.policy), fading=found.fading)

        members = tuple(self._fitted(member, bound) for member in fitted.members)
        rivals = {name: kept(own) for name, own in fitted.rivals.items()}
        return replace(
            fitted,
            bound=bound,
            decisions=kept(fitted.decisions),
            members=members,
            rivals=rivals,
            source=fitted.source or fitted,
        )

    def _still_estimated(self, table: Any) -> FrozenDict[Any]:
        return FrozenDict({name: own for name, own in table.items() if stem(name) not in self.given})
