"""Control: the best policy within limits."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import BeforeValidator, PlainValidator, model_validator

from epicontrol.errors import InputError, SolveError, at_key
from epicontrol.language.clock import Time, merge, on_grid, resolution
from epicontrol.language.declaration import (
    AT_IMPORT,
    OR_FALSE,
    Bounds,
    FlatNamed,
    FrozenDict,
    Positive,
    Written,
    is_list,
    not_negative,
    number,
    pair,
    positive,
)
from epicontrol.language.expression.tree import ZERO, Number, call
from epicontrol.model.equations import in_any_case
from epicontrol.model.flat import flat
from epicontrol.model.model import Model
from epicontrol.model.step_times import Cells
from epicontrol.problems.description import Description, Peak, Span, Variable
from epicontrol.problems.design import design_constants, require_servable
from epicontrol.problems.extensive_form import on_mean
from epicontrol.problems.goals import Goals, Limits, StatedLimit
from epicontrol.problems.onward import Onward
from epicontrol.problems.plausibility import require_plannable
from epicontrol.problems.policy import ControlRanges, key_of, require_possible, steps_owed, value_before
from epicontrol.problems.problem import require_on_grid, require_size, require_span, structure_of
from epicontrol.problems.rules import Signals, only_rules_read, rule_of
from epicontrol.problems.shape import Form, Shape, as_shape
from epicontrol.simulation.cases import Cases
from epicontrol.simulation.ensemble import history
from epicontrol.simulation.faults import run_fault
from epicontrol.simulation.integrator import SMALLEST, Integrator, legs

MAX_STEPS = 20_000
EQUAL_STEPS = 100
"""The steps of a policy with no `step`, where its mesh cannot set them."""
FIRST_CELLS = 100
USUAL, SUREST = 0.95, 0.999


def _probability(value: Any) -> float | Literal[False] | None:
    if value is None or isinstance(value, bool):
        return USUAL if value else value
    if not 0 < (share := number(value)) < 1:
        cure = f"For {share:g}%, write {share / 100:g}." if 1 < share < 100 else "Write one such as 0.95."
        raise InputError(
            f"A probability lies above 0 and below 1. {cure} With false, the plan is for the best fit alone."
        )
    if share > SUREST:
        raise InputError(f"Draws cannot show a probability above {SUREST}. Lower it.")
    return share


def _horizon(value: Any) -> float | Span:
    if not is_list(value):
        return positive(value)
    shortest, longest = map(not_negative, pair(value, "[shortest, longest]"))
    if not shortest < longest:
        raise InputError("Write [shortest, longest], with the shortest first. For a fixed end, write one number.")
    return shortest, longest


def infections_in(population: str) -> str:
    """The state that counts a population's infections during a plan, for its outcomes."""
    return f"infections({population})"


class Control(Onward):
    """Choose a model's controls over time.

    Args:
        model: A `Model` with controls; or a fit's result, to plan for all that the fit leaves unknown.
        fit: That result, if one was given.
        horizon: The plan's length, in the model's unit of time. With `[shortest, longest]` the plan chooses it, and
            `final(t)` is its end.
        choose: The `[lower, upper]` of each declared parameter or initial value that the plan also sets.
        minimize: Arithmetic on `integral(e)`, `final(e)` and `peak(e)`. Give this or `maximize`.
        maximize: The same, where more is better.
        subject_to: Limits. "I <= 100" holds at all times, to 0.1% between mesh points too;
            "integral(u) <= 10" holds once; `{"limit": ..., "during": [from, to]}` narrows either, and
            `{"limit": ..., "penalty": 50}` makes it soft.
        start: When the plan begins, on the model's clock. Until then the controls follow their history. After a
            fit it is by default the fit's end.
        step: The policy changes only this often. If omitted, at each mesh interval; with a free end, 100 times.
        replan: How often a new plan will be made, on new rows. The answer is then a decision for that long, with a
            margin only for what later plans cannot mend, and an outlook. It is the default `step`.
        policy: The shape of each control, by its name: `active`, `fixed`, `max_change`, `window`, `levels`, or a rule's
            `on`, `off` and `level`; and `min_duration` and `min_gap`.
            For instance `{"u": {"levels": [0, 1], "min_duration": 21}}`.
        probability: The chance that all the limits hold at once: after a fit, 0.95 by default. With false, the plan is
            for the best fit alone.
        outcomes: Figures to report and not to optimise, by name, such as `{"peak_day": "time_of_peak(H)"}`.

    Where the model has uncertain parameters, one policy serves all their values. The objective is its mean over them
    and a limit holds for each, unless it is wrapped in `worst(...)` or `mean(...)`.
    """

    model_config = AT_IMPORT
    section = "control"

    start: Time | None = None
    horizon: Annotated[float | Span, PlainValidator(_horizon), Written(Positive, Bounds)]
    choose: FlatNamed[Bounds] = FrozenDict()
    step: Positive | None = None
    replan: Annotated[Positive | None, OR_FALSE, Written(Positive, Literal[False])] = None
    minimize: str | None = None
    maximize: str | None = None
    subject_to: Limits = ()
    policy: FlatNamed[Annotated[Shape, BeforeValidator(as_shape)]] = FrozenDict()
    probability: Annotated[float | Literal[False] | None, PlainValidator(_probability), Written(float, bool)] = None

    def __init__(self, /, model: Any, **keys: Any) -> None:
        super().__init__(model, **keys)

    @classmethod
    def _keys_after(cls, fit: Any) -> dict[str, Any]:
        return {"start": fit.end}

    @classmethod
    def _model_after(cls, fit: Any) -> Model:
        """With each rate held at its last level, unless the fit states its future."""
        model, held = fit.model, fit.solution.held(fit.unstated_futures)
        return cast(Model, model.with_values(**held) if held else model)

    @property
    def free_end(self) -> bool:
        return isinstance(self.horizon, tuple)

    @property
    def longest(self) -> float:
        """The horizon; or if that is free, the longest that it may be."""
        return self.horizon[1] if isinstance(self.horizon, tuple) else self.horizon

    @property
    def hard_limits(self) -> list[StatedLimit]:
        return [limit for limit in self.subject_to if not limit.penalty]

    @property
    def level(self) -> float | None:
        """The probability with which the limits must hold, if they are to hold by chance."""
        in_doubt = self.fit or (self.model.uncertain and self.adapts)
        return (USUAL if in_doubt and self.probability is None else self.probability) or None

    @property
    def _shapes(self) -> list[Shape]:
        return [self.policy.get(key_of(name, self.policy), Shape()) for name in flat(self.model).controls]

    @property
    def has_rules(self) -> bool:
        return any(shape.is_rule for shape in self.policy.values()) and any(own.is_rule for own in self._shapes)

    @property
    def replans(self) -> bool:
        """Whether later plans will follow. Where every control is fixed or has a rule, they have nothing to decide."""
        return bool(self.replan) and any(own.fixed is None and not own.is_rule for own in self._shapes)

    @property
    def adapts(self) -> bool:
        """Whether what is done later depends on how the world turns out."""
        return self.replans or self.has_rules

    @property
    def freed(self) -> Self:
        """One plan, in which the controls that have rules are chosen freely; or all of them, if all are fixed."""
        every = all(own.fixed is not None for own in self._shapes)
        policy = {key: Shape(active=own.active) if own.is_rule or every else own for key, own in self.policy.items()}
        choose = {name: own for name, own in self.choose.items() if not only_rules_read(self.outline(), name)}
        probability = self.level if self.adapts and self.model.uncertain else self.probability
        return self.replace(policy=policy, choose=choose, replan=None, step=self._step, probability=probability)

    @property
    def _step(self) -> float | None:
        return self.step or self.replan

    @property
    def plain(self) -> Self:
        """The same problem for the best fit alone, with no chances to find."""
        if not self.fit and not self.probability:
            return self
        return self._remembered("plain", lambda: self.replace(fit=None, probability=None))

    def require_grounds(self) -> None:
        """Refuse a probability where nothing is uncertain, and a decision that would know the future."""
        if self.replans and self.observing and (own := self.outline()).start < own.clock.time(self.observing.end):
            message = "replan decides from today's rows, and this is before the last of them."
            raise InputError(f"{message} Leave it out, or end the fit there with until.", ("start",))
        if self.probability and not (self.observing or self.model.uncertain):
            cure = "Plan after a fit, as in Control(fit, ...); give the model uncertain parameters; or remove this."
            raise InputError(f"Nothing here is uncertain, so a limit either holds or not. {cure}", ("probability",))

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if not self.model.controls and not self.choose:
            raise InputError("A plan needs a control. Declare one, as in u = [0, 0.8].", ("model", "controls"))
        if (self.minimize is None) == (self.maximize is None):
            message = 'Give either minimize or maximize, as in minimize = "integral(u**2)".'
            raise InputError(message, ("minimize",))
        if self._step:
            with at_key("step" if self.step else "replan"):
                require_size(self.longest / self._step, MAX_STEPS, "policy steps", "Lengthen the step.")
                require_on_grid(self.model, self._step, "The step")
        if self.adapts:
            self._require_adaptable()
        self.outline()
        return self

    def _require_adaptable(self) -> None:
        what = "replan" if self.replans else "A rule"
        if self.free_end:
            raise InputError(f"{what} needs a fixed end. Give one number.", ("horizon",))
        if self.probability is False and self.model.uncertain:
            message = f"{what} has no best fit to go by, since the model is uncertain."
            raise InputError(f"{message} Give a probability, or leave this out for 95%.", ("probability",))
        if self.has_rules and any(own.fixed is None and not own.is_rule for own in self._shapes):
            cure = "Give each other control a rule too, or write fixed = 0 for it."
            raise InputError(f"No control can be chosen freely beside a rule. {cure}", ("policy",))
        if not (self.replans and self.replan):
            return
        if self.step and (self.replan < self.step / 2 or not on_grid(self.replan, self.step)):
            cure = f"Write {max(1, round(self.replan / self.step)) * self.step:g}, or change the step."
            raise InputError(f"This is not a whole number of the policy's steps. {cure}", ("replan",))
        if self.replan >= self.longest:
            cure = "Lengthen the horizon, so that it takes in what later plans will face."
            raise InputError(f"The plan would end before the next is made. {cure}", ("replan",))
        if self.choose:
            cure = "Find it without replan, and declare the value."
            raise InputError(f"What is chosen is set once, and every new plan would set it again. {cure}", ("choose",))
        for key, own in self.policy.items():
            if own.window and own.fixed is None:
                cure = "Use levels with min_duration, or remove replan."
                raise InputError(f"A window comes once, and every new plan would have its own. {cure}", ("policy", key))

    def _conditions(self, formulas: Any) -> Iterable[str]:
        from epicontrol.problems.optimality import OptimalitySystem

        if self.model.uncertain:
            raise InputError(
                "The conditions are those of one case. Fix each value, with with_values.", ("model", "uncertain")
            )
        shaped = [name for name, own in zip(flat(self.model).controls, self._shapes, strict=True) if own != Shape()]
        objective = self.minimize or self.maximize or ""
        system = OptimalitySystem(formulas, self.plain.describe(), objective, self.subject_to, self.free_end)
        return system.sections(shaped)

    def describe(self, near: Mapping[str, Cells] = {}) -> Description:
        """The problem in its lowered form, from the state that the model reaches at the plan's start.

        A free end is at its latest. Chosen times of steps may be sought only `near` where they have been found.
        """
        return self._begun(self._outline(near) if near else self.outline())

    def in_symbols(self, parameters: Collection[str]) -> Description:
        """The same with these parameters left as names, among the system's constants."""
        return self._begun(self._outline(symbols=parameters))

    def as_world(self) -> Description:
        """The same as a world runs it: with all the rows that a later plan would be fitted to."""
        return self._begun(self._outline(watched=self.replans))

    def rest(self, now: float, seen: Mapping[str, float] = {}) -> Description:
        """What is left of the problem at a later time, by which the controls have followed their history.

        Integrals keep what they have gathered, so a budget is spent only once. States that are `seen` are known.
        """
        whole = self.outline()
        found = self._begun(_cut_at(whole, now))
        system = replace(whole.system, start=whole.structure.system.start)
        run = Integrator(system, whole.structure).run(merge(np.array([system.start, now]), [whole.start]))
        integrals = [name for name in system.states if name not in whole.structure.system.rates]
        known = {name: run[name][-1] - run[name][run.index(whole.start)] for name in integrals} | dict(seen)
        initial = {n: Number(float(known[n])) if n in known else own for n, own in found.system.initial.items()}
        return replace(found, system=replace(found.system, initial=initial))

    def _begun(self, description: Description) -> Description:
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
        idle = description.doing_nothing(name for name in description.ranges if name in description.controls).policy
        system = replace(system, initial=initial, inputs=system.under(idle))
        return self._with_forms(replace(description, system=system), description.forms, responses)

    def outline(self) -> Description:
        """The same with nothing simulated, so that its initial state is still the model's."""
        return self._remembered("outline", self._outline)

    def _outline(
        self, near: Mapping[str, Cells] = {}, watched: bool = False, symbols: Collection[str] = ()
    ) -> Description:
        drawn = [name for name in self.drawn if name not in self.fit.end_state]
        chosen = design_constants(self.model, self.choose, self.drawn) | {name: own[:2] for name, own in near.items()}
        cells = dict(self.fitted.bound.without_data.structure.equations.cells) if self.fitted else {}
        cells |= {name: Cells(lower, upper, (upper - lower) / FIRST_CELLS) for name, (lower, upper) in chosen.items()}
        with at_key("model"):
            equations = in_any_case(self.model, [*drawn, *symbols], chosen, {**cells, **near})
        held = {equations.held[name]: bounds for name, bounds in chosen.items()}
        with at_key("start"):
            start = equations.start if self.start is None else equations.clock.time(self.start)
            if start < equations.start:
                begins = equations.clock.label(equations.start)
                raise InputError(f"The plan cannot start before the model does, on {begins}. Move either start.")
            require_on_grid(self.model, start - equations.start, "The time from the model's start")
        with at_key("horizon"):
            require_span(equations, start, self.longest)
        goals = Goals(equations, (start, start + self.longest), self.free_end)
        with at_key("maximize" if self.minimize is None else "minimize"):
            objective = goals.objective(self.minimize or self.maximize or "", self.minimize is None)
        (limits, soft), outcomes = goals.hard_and_soft(self.subject_to), goals.outcomes(self.outcomes)
        allowed = ControlRanges(equations, goals.span, self._step, self.policy, held)
        signals = Signals(equations, self.observing, goals.span, self._step)
        rules = {name: rule_of(signals, name, self.policy, span) for name, span in allowed.ruled.items()}
        reported = signals.all_columns() if watched else signals.read
        structure = structure_of(equations)
        goals.refuse_elimination(limits, structure)
        goals.integrals |= {infections_in(label): each.incidence for label, each in structure.populations.items()}
        system = replace(goals.extend(structure.system), start=start)
        description = Description(
            "plan",
            structure,
            replace(system, inputs=system.under(allowed.inputs)),
            end=goals.span[1],
            objective=call("+", objective, *(own.penalty * own.excess for own in soft)),
            limits=(*limits, *allowed.limits, *goals.floors(structure)),
            peaks=goals.peaks,
            controls={name: Variable(bounds) for name, bounds in (allowed.widest | held).items()},
            held=tuple(held),
            soft=tuple(soft),
            fixed=allowed.fixed,
            step=self._step,
            maximize=self.minimize is None,
            outcomes=outcomes,
            rules=rules,
            reported=reported,
        )
        description = replace(description, step=self._step or _default_step(description))
        require_servable(description, self.free_end, self.policy)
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


def _cut_at(description: Description, now: float) -> Description:
    """From `now` on. A limit or a peak whose time is over is gone, so a past excess never excuses a new one."""

    def left(span: Span | None) -> Span | None:
        return span and (max(span[0], now), span[1])

    def over(span: Span | None) -> bool:
        return bool(span and span[1] <= now + 1e3 * resolution(description.edges))

    return replace(
        description,
        system=replace(description.system, start=now),
        limits=tuple(replace(own, during=left(own.during)) for own in description.limits if not over(own.during)),
        peaks={
            name: Peak((ZERO,), None) if over(own.during) else Peak(own.values, left(own.during))
            for name, own in description.peaks.items()
        },
    )


def _default_step(description: Description) -> float | None:
    """None, unless a delay or the cells of a step's time would give the mesh intervals that suit no policy."""
    usual = (description.end - description.start) / EQUAL_STEPS
    if lags := [lag for _, lag in description.delayed.values()]:
        return description.system.euler or (min(lags) / np.ceil(min(lags) / usual) if min(lags) > usual else usual)
    return usual if description.structure.equations.step_times.intersection(description.held) else None


def _refuse_equality_in_every_case(description: Description) -> None:
    for limit in description.limits:
        differs = description.system.feeding(limit.names) & description.uncertain.keys()
        if limit.relation == "==" and differs and not on_mean(description, limit):
            message = f'One policy cannot make this hold exactly in every case. Write "mean({limit.subject}) == ...".'
            raise InputError(f"{message} Or use '<=' or '>='.", ("subject_to", limit.item))
