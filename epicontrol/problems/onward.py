"""What a simulation and a plan share: either may go on from a fit, and may name outcomes to report."""

from typing import Annotated, Any, Self, cast

import tomli_w

from epicontrol.errors import InputError
from epicontrol.language.declaration import Declaration, FrozenDict, Table, Written, parse_toml
from epicontrol.model.flat import flat
from epicontrol.model.model import Model
from epicontrol.problems.bound import Fitted
from epicontrol.problems.problem import SHARED, Problem, is_fit


class Onward(Problem):
    """A problem that may go on from a fit's result, in place of a model. It then draws on that fit's posterior."""

    hidden = ("observing",)

    fit: Annotated[Any, Written()] = None
    observing: Annotated[Any, Written()] = None
    """The `Fit` itself. It says what the rows measure, which is known before it is solved."""
    outcomes: Table[str] = FrozenDict()

    def __init__(self, /, model: Any, **keys: Any) -> None:
        if is_fit(model):
            keys, model = (
                self._keys_after(model) | keys | {"fit": model, "observing": model.problem},
                self._model_after(model),
            )
        if isinstance(model, Problem) and model.section == "fit":
            raise InputError("This fit is not solved yet. Give the result of solve(fit).", ("model",))
        if keys.get("fit") is not None and not is_fit(keys["fit"]):
            raise InputError("Give a fit's result in place of the model, as in Control(fit, ...).", ("fit",))
        super().__init__(model, **keys)

    @classmethod
    def _keys_after(cls, fit: Any) -> dict[str, Any]:
        return {}

    @classmethod
    def _model_after(cls, fit: Any) -> Model:
        return cast(Model, fit.model)

    @property
    def fitted(self) -> Fitted | None:
        return self.fit.solution if self.fit else None

    @property
    def drawn(self) -> list[str]:
        """The fit's estimates that the model still holds."""
        if not self.fit:
            return []
        model = flat(self.model)
        if model.compartments.keys() != self.fit.end_state.keys():
            raise InputError("This model has other compartments than the fit. Declare a new problem.", ("model",))
        held = {**model.parameters, **model.compartments}
        return [name for name, value in self.fit.parameters.items() if held.get(name) == value]

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The problem that `to_toml` wrote, unless it follows a fit. The text holds that fit, but not its result."""
        if "fit" in parse_toml(text):
            cure = f"Run it as a study; or solve Fit.from_toml(text), and give that to {cls.__name__}."
            raise InputError(f"This [{cls.section}] follows a fit, which must be solved first. {cure}", ("fit",))
        return super().from_toml(text)

    def to_dict(self) -> dict[str, Any]:
        return Declaration.to_dict(self.model_construct(**{**dict(self), "fit": None, "observing": None}))

    def to_toml(self) -> str:
        """The text of a study file that holds this problem and all that it needs, with any fit as a problem."""
        if not self.fit:
            return super().to_toml()
        study, method = parse_toml(self.fit.problem.to_toml()), self.fit.recipe.method
        study["fit"] |= {"method": method.written()} if method else {}
        study |= {"seed": self.fit.recipe.seed} if self.fit.recipe.seed else {}
        return tomli_w.dumps({**study, self.section: {k: own for k, own in self.to_dict().items() if k not in SHARED}})
