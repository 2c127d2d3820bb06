"""What the problems share that follow another: a forecast follows a fit, and a closed loop or a comparison a plan."""

from typing import Any, ClassVar, Self

import tomli_w
from pydantic import PrivateAttr

from epicontrol.errors import InputError, at_key
from epicontrol.language.declaration import Declaration, parse_toml, require_table
from epicontrol.model.model import Model
from epicontrol.problems.problem import Problem


def problem_of(value: Any) -> Any:
    """A result's problem; anything else as it is."""
    return getattr(value, "problem", value)


class Sequel(Declaration):
    """It is declared from the problem that it `follows`; or from that one's result, which is then not solved again.

    A subclass holds that problem in a field that is named as its section is.
    """

    section: ClassVar[str]
    follows: ClassVar[type[Problem]]

    _result: Any = PrivateAttr(None)

    def __init__(self, earlier: Any, /, **keys: Any) -> None:
        key, kind = self.follows.section, self.follows.__name__
        if not isinstance(problem := problem_of(earlier), self.follows):
            raise InputError(
                f"This must be a {kind} or its result, not {type(earlier).__name__}. Declare one first.", (key,)
            )
        Declaration.__init__(self, **{key: problem}, **keys)
        self._result = None if earlier is problem else earlier

    @property
    def _earlier(self) -> Any:
        return getattr(self, self.follows.section)

    @property
    def model(self) -> Model:
        return self._earlier.model

    @property
    def result(self) -> Any:
        """The `FitResult` or the `Plan` that this was made from, if it was."""
        return self._result

    def replace(self, **keys: Any) -> Self:
        return super().replace(**{self.follows.section: self._result or self._earlier, **keys})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequel) and dict(self) == dict(other)

    def __hash__(self) -> int:
        return hash((self.section, self._earlier))

    def to_toml(self) -> str:
        """The text of a study file that holds this problem and all that it needs."""
        own = {key: value for key, value in self.to_dict().items() if key != self.follows.section}
        return f"{self._earlier.to_toml()}\n{tomli_w.dumps({self.section: own})}"

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The problem that `to_toml` wrote, unless it has a plan that follows a fit."""
        with at_key(cls.section):
            own = require_table(parse_toml(text).get(cls.section))
        return cls(cls.follows.from_toml(text), **own)
