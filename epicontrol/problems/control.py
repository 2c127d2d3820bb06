"""Control: the best policy within limits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from epicontrol.errors import InputError, SolveError, at_key
from epicontrol.language.clock import Time
from epicontrol.language.declaration import AT_IMPORT, FlatNamed, FrozenDict, Positive
from epicontrol.language.expression.tree import ZERO, Number
from epicontrol.language.steps import Steps
from epicontrol.model.equations import in_any_case
from epicontrol.model.model import Model
from epicontrol.problems.description import Description, Variable
from epicontrol.problems.extensive_form import on_mean
from epicontrol.problems.goals import Goals, Limits
from epicontrol.problems.plausibility import require_plannable
from epicontrol.problems.policy import ControlRanges, key_of, require_possible, steps_owed, value_before
from epicontrol.problems.problem import Problem, require_on_grid, require_size, require_span, structure_of
from epicontrol.problems.shape import Form, Shape, as_shape
from epicontrol.simulation.cases import Cases
from epicontrol.simulation.ensemble import history
from epicontrol.simulation.faults import run_fault
from epicontrol.simulation.integrator import SMALLEST, legs

MAX_STEPS = 20_000


def infections_in(population: str) -> str:
    """The state that counts a population's infections during a plan, for its outcomes."""
    return f"infections({population})"


class Control(Problem):
    """Choose a model's controls over time.

    Args:
        model: A `Model` with controls. For a fitted one, take the fit's `model`.
        horizon: The plan's length, in the model's unit of time.
        minimize: Arithmetic on `integral(e)`, `final(e)` and `peak(e)`. Give this or `maximize`.
        maximize: The same, where more is better.
        subject_to: Limits. "I <= 100" holds at all times, to 0.1% between mesh points too;
            "integral(u) <= 10" holds once; `{"limit": ..., "during": [from, to]}` narrows either.
        start: When the plan begins, on the model's clock. Until then the controls follow their history.
        step: The policy changes only this often. If omitted, at each mesh interval.
        policy: The shape of each control, by its name: `active`, `fixed`, `max_change`, `window`, or `levels` with
            `min_duration` and `min_gap`. For instance `{"u": {"levels": [0, 1], "min_duration": 21}}`.

    Where the model has uncertain parameters, one policy serves all their values. The objective is its mean over them
    and a limit holds for each, unless it is wrapped in `worst(...)` or `mean(...)`.
    """

    model_config = AT_IMPORT
    section = "control"

    start: Time | None = None
    horizon: Positive
    step: Positive | None = None
    minimize: str | None = None
    maximize: str | None = None
    subject_to: Limits = ()
    policy: FlatNamed[Annotated[Shape, BeforeValidator(as_shape)]] = FrozenDict()

    def __init__(self, /, model: Model, **keys: Any) -> None:
        super().__init__(model, **keys)

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if not self.model.controls:
            raise InputError("A plan needs a control. Declare one, as in u = [0, 0.8].", ("model", "controls"))
        if (self.minimize is None) == (self.maximize is None):
            message = 'Give either minimize or maximize, as in minimize = "integral(u**2)".'
            raise InputError(message, ("minimize",))
        if self.step:
            with at_key("step"):
                require_size(self.horizon / self.step, MAX_STEPS, "policy steps", "Lengthen the step.")
                require_on_grid(self.model, self.step, "The step")
        self.outline()
        return self

    def describe(self) -> Description:
        """The problem in its lowered form, from the state that the model reaches at the plan's start."""
        description = self.outline()
        structure, system = description.structure, description.system
        initial, responses = dict(system.initial), {}
        if system.start > structure.system.start:
            times = np.linspace(structure.system.start, system.start, 500)
            run = history(structure, Cases(), times).case(0) if structure.equations.laws else legs(structure, times)[-1]
            if fault := run_fault(structure, run):
                raise SolveError(f"Before the plan starts, {fault}")
            initial |= {name: Number(float(run[name][-1])) for name in structure.system.states}
            gone = [name for name in structure.compartments if run[name][-1] < SMALLEST * structure.population]
            initial |= dict.fromkeys(gone, ZERO)
            responses = {name: float(run[name][-1]) for name in structure.equations.laws}
        idle = {name: Steps.constant(structure.equations.idle(name)) for name in description.controls}
        system = replace(system, initial=initial, inputs={**system.inputs, **idle})
        return self._with_forms(replace(description, system=system), description.forms, responses)

    def outline(self) -> Description:
        """The same with nothing simulated, so that its initial state is still the model's."""
        return self._remembered("outline", self._outline)

    def _outline(self) -> Description:
        equations = in_any_case(self.model)
        with at_key("start"):
            start = equations.start if self.start is None else equations.clock.time(self.start)
            if start < equations.start:
                begins = equations.clock.label(equations.start)
                raise InputError(f"The plan cannot start before the model does, on {begins}. Move either start.")
            require_on_grid(self.model, start - equations.start, "The time from the model's start")
        with at_key("horizon"):
            require_span(equations, start, self.horizon)
        goals = Goals(equations, (start, start + self.horizon))
        with at_key("maximize" if self.minimize is None else "minimize"):
            objective = goals.objective(self.minimize or self.maximize or "", self.minimize is None)
        limits = goals.limits(self.subject_to)
        structure = structure_of(equations)
        goals.refuse_elimination(limits, structure)
        goals.integrals |= {infections_in(label): each.incidence for label, each in structure.populations.items()}
        allowed, system = ControlRanges(equations, goals.span, self.step, self.policy), goals.extend(structure.system)
        description = Description(
            "plan",
            structure,
            replace(system, start=start, inputs={**system.inputs, **allowed.inputs}),
            end=goals.span[1],
            objective=objective,
            limits=(*limits, *allowed.limits, *goals.floors(structure)),
            peaks=goals.peaks,
            controls={name: Variable(bounds) for name, bounds in allowed.widest.items()},
            fixed=allowed.fixed,
            step=self.step,
            maximize=self.minimize is None,
        )
        _refuse_equality_in_every_case(description)
        require_plannable(description := self._with_forms(description, allowed.forms, {}))
        return description

    def _with_forms(
        self, description: Description, forms: Mapping[str, Form], responses: Mapping[str, float]
    ) -> Description:
        """`description` with these `forms`, each told its control's value before the plan and checked to be possible.

        That value is in `responses` for a control that has followed a feedback law, once that has been simulated.
        """
        forms = {n: replace(form, before=responses.get(n, value_before(description, n))) for n, form in forms.items()}
        forms = {name: replace(form, owed=steps_owed(description, name, form)) for name, form in forms.items()}
        description = replace(description, forms=forms)
        for name, form in forms.items():
            with at_key("policy", key_of(name, self.policy)):
                if form.max_change and description.uncertain and name in description.structure.equations.laws:
                    message = f"Before the plan {name} follows a law over uncertain cases, so it has no one value."
                    raise InputError(f"{message} Give it steps as its history, or remove this.", ("max_change",))
                require_possible(description, name)
        return description


def _refuse_equality_in_every_case(description: Description) -> None:
    for limit in description.limits:
        differs = description.system.feeding(limit.names) & description.uncertain.keys()
        if limit.relation == "==" and differs and not on_mean(description, limit):
            message = f'One policy cannot make this hold exactly in every case. Write "mean({limit.subject}) == ...".'
            raise InputError(f"{message} Or use '<=' or '>='.", ("subject_to", limit.item))
