"""What the problems share that examine a plan: a closed loop, and a cost-effectiveness analysis."""

from typing import Any, ClassVar, Self

import tomli_w
from pydantic import InstanceOf, PrivateAttr

from epicontrol.errors import InputError, at_key
from epicontrol.language.declaration import Declaration, parse_toml, require_table
from epicontrol.model.model import Model
from epicontrol.problems.control import Control


def control_of(value: Any) -> Any:
    """A plan's problem; anything else as it is."""
    return getattr(value, "problem", value)


class AboutAPlan(Declaration):
    """It is declared from a `Control`; or from its `Plan`, which then need not be solved again."""

    section: ClassVar[str]

    control: InstanceOf[Control]
    _plan: Any = PrivateAttr(None)

    def __init__(self, /, control: Any, **keys: Any) -> None:
        if not isinstance(problem := control_of(control), Control):
            raise InputError(
                f"This must be a Control or its plan, not {type(control).__name__}. Declare one first.", ("control",)
            )
        Declaration.__init__(self, control=problem, **keys)
        self._plan = None if control is problem else control

    @property
    def model(self) -> Model:
        return self.control.model

    @property
    def plan(self) -> Any:
        """The `Plan` that this was made from, if it was."""
        return self._plan

    def replace(self, **keys: Any) -> Self:
        return super().replace(**{"control": self._plan or self.control, **keys})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AboutAPlan) and dict(self) == dict(other)

    def __hash__(self) -> int:
        return hash((self.section, self.control))

    def to_toml(self) -> str:
        """The text of a study file that holds this problem and all that it needs."""
        own = {key: value for key, value in self.to_dict().items() if key != "control"}
        return f"{self.control.to_toml()}\n{tomli_w.dumps({self.section: own})}"

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The problem that `to_toml` wrote, unless it follows a fit."""
        with at_key(cls.section):
            own = require_table(parse_toml(text).get(cls.section))
        return cls(Control.from_toml(text), **own)
