"""CostEffectiveness: strategies compared by what they cost and by the burden that they avert."""

from collections.abc import Mapping
from itertools import combinations
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import InstanceOf, PlainValidator, model_validator

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.declaration import FrozenDict, Written
from epicontrol.language.expression.tree import stem
from epicontrol.model.keys import glossary_of
from epicontrol.problems.control import Control
from epicontrol.problems.rules import only_rules_read
from epicontrol.problems.sequel import Sequel, problem_of
from epicontrol.problems.shape import Shape

NOTHING = "do nothing"
MAX_CONTROLS = 6


def _strategies(value: Any) -> Any:
    if value is None or (isinstance(value, str) and value == "all"):
        return value
    if isinstance(value, Mapping) and all(isinstance(problem_of(own), Control) for own in value.values()):
        return FrozenDict({str(name): own for name, own in value.items()})
    raise InputError(
        'Write "all" for every combination of the controls, or leave this out for the scenarios. '
        "In Python, it may also map names to Controls or their plans."
    )


class CostEffectiveness(Sequel):
    """Put strategies in order of cost, and find what each step up pays for each unit of burden that it averts.

    Args:
        control: A `Control`, or its `Plan`. Doing nothing in this problem is the comparator.
        cost: The name of the plan's outcome that holds what is spent.
        burden: The name of its outcome that holds what is to be averted, such as infections or DALYs.
        strategies: "all" solves every combination of the controls, with the others held idle. Left out, they are the
            plan itself and those of any scenarios. In Python, it may map names to `Control`s or their plans.
    """

    section: ClassVar[str] = "cost_effectiveness"
    follows = Control

    control: InstanceOf[Control]
    cost: str
    burden: str
    strategies: Annotated[Any, PlainValidator(_strategies), Written(Literal["all"])] = None

    def __init__(self, /, control: Any, **keys: Any) -> None:
        super().__init__(control, **keys)

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        self.require_comparable(self.control)
        if self.cost == self.burden:
            raise InputError("This is the cost too. Name the outcome that is to be averted.", ("burden",))
        for name, own in self.strategies.items() if isinstance(self.strategies, Mapping) else ():
            with at_key("strategies", name):
                self.require_comparable(problem_of(own), name)
        if self.strategies == "all" and not 0 < (count := len(self.model.controls)) <= MAX_CONTROLS:
            raise InputError(
                f'"all" combines from 1 to {MAX_CONTROLS} controls, and the model has {count}. '
                "Leave this out, and write the strategies that matter as scenarios.",
                ("strategies",),
            )
        return self

    def require_comparable(self, control: Control, name: str = "") -> None:
        """Refuse a strategy whose cost and burden cannot be set beside the comparator's."""
        if name == NOTHING:
            raise InputError("This is the name of the comparator, which is always there. Choose another.")
        for key, outcome in (("cost", self.cost), ("burden", self.burden)):
            if outcome not in control.outcomes:
                hint = nearest(outcome, control.outcomes) if control.outcomes else ""
                example = f'{outcome} = "integral(...)"' if outcome.isidentifier() else f'{key} = "{outcome}"'
                cure = f"Declare it in [control], as in outcomes = {{ {example} }}, and give its name here."
                raise InputError(
                    f"'{outcome}' is not one of the plan's outcomes. {hint} {cure}".replace("  ", " "), (key,)
                )
        if control.free_end:
            raise InputError("Strategies are compared over one span. Give one number.", ("control", "horizon"))
        if control.replans:
            message = "Cost-effectiveness compares whole plans, and this decides only a first step. Remove it."
            raise InputError(message, ("control", "replan"))
        ours, theirs = self.control.outline(), control.outline()
        if (span := ours.clock.spell(ours.start, ours.end)) != theirs.clock.spell(theirs.start, theirs.end):
            message = f"Strategies are compared over one span, which is {span}. Keep that start and horizon."
            raise InputError(message, ("control", "horizon"))

    def combinations(self) -> dict[str, tuple[str, ...]]:
        """Each set of one or more controls, by its name, with the smallest first."""
        names = list(self.model.controls)
        return {" + ".join(own): own for size in range(len(names)) for own in combinations(names, size + 1)}

    def called(self, strategy: str) -> str:
        """A combination of controls goes by their labels. A scenario keeps the name that it was given."""
        return (
            glossary_of(self.model).formula(strategy) if self.strategies == "all" and strategy != NOTHING else strategy
        )

    def using(self, names: tuple[str, ...]) -> Control:
        """The plan's problem with all but these controls held idle."""
        control, outline = self.control, self.control.outline()
        idle = {name: Shape(fixed=outline.idle[name]) for name in outline.ranges if stem(name) not in names}
        if not idle:
            return control
        kept = {key: own for key, own in control.policy.items() if stem(key) in names}
        ruled = any(own.is_rule for own in kept.values())
        choose = {name: own for name, own in control.choose.items() if ruled or not only_rules_read(outline, name)}
        return control.replace(policy=kept | idle, choose=choose)

    def _texts(self) -> list[Any]:
        return self.control._texts()

    def to_toml(self) -> str:
        """The text of a study file that holds this analysis and all that it needs."""
        if isinstance(self.strategies, Mapping):
            raise InputError("A study file holds named strategies as scenarios. Write them there.", ("strategies",))
        return super().to_toml()
