"""Sensitivity: how much R0 and a simulation's outcomes depend on each parameter."""

from dataclasses import dataclass
from typing import Annotated, Any, Self

import tomli_w
from pydantic import Field, model_validator

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.declaration import Many, Whole, Written, choice, parse_toml, require_table
from epicontrol.language.expression.tree import Expr, Name
from epicontrol.language.steps import MovingSteps, Steps
from epicontrol.model.equations import Equations, may_stay_symbols
from epicontrol.model.flat import Flat, at_means
from epicontrol.model.model import Model
from epicontrol.model.structure import Structure
from epicontrol.problems.problem import Problem, is_fit, require_size, structure_of
from epicontrol.problems.simulate import Simulate

R0 = "R0"
SAMPLES, FEWEST_SAMPLES = 1024, 32
MAX_RUNS, MAX_STATES_RUN = 500_000, 20_000_000
MAX_PARAMETERS = 200
"""The most that are sampled at once."""


@dataclass(frozen=True)
class Varied:
    """A model in which some parameters stay symbols.

    `symbols` gives each one's constant in `structure.system`; for a parameter in steps, that is a factor on all of
    them. `outcomes` are resolved in the same equations. Those `left_out` cannot be symbols.
    """

    structure: Structure
    symbols: dict[str, str]
    outcomes: dict[str, Expr]
    left_out: list[str]


class Sensitivity(Problem):
    """Rank the parameters by their effect on R0, and on a simulation's outcomes.

    Args:
        model: A `Simulate`; or for R0 alone, a `Model` or a fit's result.
        method: "elasticity", of every parameter at its declared value; or "prcc" or "sobol", over the distributions of
            the uncertain ones.
        of: "R0", or names among the simulation's `outcomes`. By default all of those.
        samples: The size of the sample, by default 1,024. PRCC runs each point once. Sobol rounds it up to a power
            of 2, and runs each point twice, and once more for each uncertain parameter.
    """

    section = "sensitivity"
    hidden = ("simulate",)

    simulate: Annotated[Any, Written()] = None
    method: Annotated[str, choice("elasticity", "prcc", "sobol")] = "elasticity"
    of: Annotated[tuple[str, ...], Many] | None = None
    samples: Annotated[Whole, Field(ge=FEWEST_SAMPLES)] | None = None

    def __init__(self, /, model: Any, **keys: Any) -> None:
        if isinstance(model, Simulate):
            model, keys = model.model, keys | {"simulate": model}
        elif is_fit(model):
            model = model.model
        if not isinstance(model, Model):
            raise InputError(f"This must be a Simulate or a Model, not {type(model).__name__}.", ("model",))
        super(Problem, self).__init__(model=model, **keys)

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if self.method != "elasticity":
            self._require_sample()
        elif self.samples:
            raise InputError('Elasticities take no sample. Remove this, or write method = "prcc".', ("samples",))
        with at_key("of"):
            self._require_quantities()
        if not self.varied().symbols:
            raise InputError("The flows read no parameter. Give their numbers names.", ("model", "parameters"))
        size = self.runs * len(self.varied().structure.system.states)
        require_size(size, MAX_STATES_RUN, "states in all the runs", "Ask for fewer samples.", "samples")
        return self

    def _require_sample(self) -> None:
        count, fewest = len(self.model.uncertain), 2 if self.method == "sobol" else 1
        if count < fewest:
            raise InputError(
                f"{self.method} samples the uncertain parameters, and needs {fewest} or more. Declare them under "
                '[model.uncertain], as in beta = { uniform = [0.2, 0.4] }; or write method = "elasticity".',
                ("method",),
            )
        require_size(count, MAX_PARAMETERS, "uncertain parameters", 'Write method = "elasticity".', "method")
        require_size(min(self.runs, 10**300), MAX_RUNS, "runs", "Ask for fewer samples.", "samples")
        if self.points < 2 * count + 4:
            raise InputError(f"This is too few for {count} parameters. Write {10 * count} or more.", ("samples",))

    def _require_quantities(self) -> None:
        cure = 'Name others in [simulate], as in outcomes = { deaths = "final(D)" }.'
        for name in self.quantities:
            if name not in (known := [R0, *self._named]):
                raise InputError(f"'{name}' is neither R0 nor an outcome. {nearest(name, known)} {cure}")
        if not self.quantities:
            raise InputError(f"There is nothing to analyse. List R0, if a flow infects. {cure}")
        if self.of_r0 and not self._infects:
            raise InputError(f"R0 is not defined, since no flow could be recognised as an infection. Remove it. {cure}")

    @property
    def _named(self) -> list[str]:
        return list(self.simulate.outcomes) if self.simulate else []

    @property
    def _infects(self) -> bool:
        return self._remembered("infects", lambda: bool(structure_of(Equations(at_means(self.model))).carriers))

    @property
    def quantities(self) -> list[str]:
        """`of`, or its default."""
        if self.of is not None:
            return list(dict.fromkeys(self.of))
        return list(dict.fromkeys([R0, *self._named] if self._infects else self._named))

    @property
    def of_r0(self) -> bool:
        """Whether the model's R0 is analysed. An outcome of that name takes its place."""
        return R0 in self.quantities and R0 not in self._named

    @property
    def points(self) -> int:
        """The size of the sample that is drawn."""
        asked = self.samples or SAMPLES
        return 1 << (asked - 1).bit_length() if self.method == "sobol" else asked

    @property
    def runs(self) -> int:
        """How many times the model is evaluated."""
        return {"prcc": self.points, "sobol": self.points * (len(self.model.uncertain) + 2)}.get(self.method, 1)

    def varied(self) -> Varied:
        return self._remembered("varied", self._varied)

    def _varied(self) -> Varied:
        model, sampled = at_means(self.model), self.method != "elasticity"
        model, symbols = (model, {name: name for name in self.model.uncertain}) if sampled else _with_factors(model)
        free = list(symbols.values())
        free = free if sampled else may_stay_symbols(free, lambda names: self._resolved(model, names))
        equations, outcomes = self._resolved(model, free)
        structure = structure_of(equations)
        read = structure.system.feeding([*structure.system.states, *(n for e in outcomes.values() for n in e.names)])
        kept = {name: own for name, own in symbols.items() if sampled or own in read}
        return Varied(structure, kept, outcomes, [name for name, own in symbols.items() if own not in free])

    def _resolved(self, model: Flat, free: list[str]) -> tuple[Equations, dict[str, Expr]]:
        with at_key("model"):
            equations = Equations(model, free)
        named = self.simulate.outcomes_in(equations) if self.simulate else {}
        return equations, {name: named[name] for name in self.quantities if name in named}

    def _texts(self) -> list[Any]:
        return self.simulate._texts() if self.simulate else []

    def to_dict(self) -> dict[str, Any]:
        return super(Problem, self.model_construct(**{**dict(self), "simulate": None})).to_dict()

    def to_toml(self) -> str:
        """The text of a study file that holds this analysis and all that it needs."""
        own = {key: value for key, value in self.to_dict().items() if key != "model"}
        return f"{(self.simulate or self.model).to_toml()}\n{tomli_w.dumps({self.section: own})}"

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The analysis that `to_toml` wrote, unless it follows a fit."""
        study = parse_toml(text)
        with at_key(cls.section):
            own = require_table(study.get(cls.section))
        return cls((Simulate if "simulate" in study else Model).from_toml(text), **own)


def _with_factors(model: Flat) -> tuple[Flat, dict[str, str]]:
    """The model with a factor of 1 on each parameter that is in steps; and each parameter's number or factor."""
    symbols, changed = {}, dict[str, Any]()
    for name, value in model.parameters.items():
        if isinstance(value, float):
            symbols[name] = name
        elif isinstance(value, Steps | MovingSteps):
            steps, symbols[name] = f"steps({name})", f"factor({name})"
            changed |= {name: Name(steps) * Name(symbols[name]), steps: value, symbols[name]: 1.0}
    return model.with_parameters(changed), symbols
