"""Probability distributions of a parameter, as declared: `{ normal = [0.2, 0.05] }`."""

import math
from typing import Annotated, Self

from pydantic import BeforeValidator, model_validator

from epicontrol.errors import InputError
from epicontrol.language.declaration import Declaration, Finite, pair
from epicontrol.language.expression.tree import ZERO, Expr, call

Pair = Annotated[tuple[Finite, Finite], BeforeValidator(lambda value: pair(value, "two numbers"))]

_FORMS = {
    "normal": "[mean, sd], with sd above 0",
    "lognormal": "[mean, sd] of the logarithm, with sd above 0",
    "uniform": "[lower, upper], with lower below upper",
    "loguniform": "[lower, upper], with lower above 0 and below upper",
    "beta": "[a, b], both above 0",
    "gamma": "[shape, scale], both above 0",
}


class Distribution(Declaration):
    """A probability distribution. Name one family.

    Args:
        normal: `[mean, sd]`.
        lognormal: `[mean, sd]` of the logarithm.
        uniform: `[lower, upper]`.
        loguniform: `[lower, upper]`, uniform in the logarithm.
        beta: `[a, b]`.
        gamma: `[shape, scale]`.
    """

    normal: Pair | None = None
    lognormal: Pair | None = None
    uniform: Pair | None = None
    loguniform: Pair | None = None
    beta: Pair | None = None
    gamma: Pair | None = None

    @model_validator(mode="after")
    def _one_family(self) -> Self:
        if sum(pair is not None for _, pair in self) != 1:
            raise InputError("Name one distribution, as in { normal = [0.2, 0.05] }.")
        family, a, b = self.chosen
        valid = {"uniform": a < b, "loguniform": 0 < a < b, "normal": b > 0, "lognormal": b > 0}
        if not valid.get(family, a > 0 and b > 0):
            raise InputError(f"This must be {_FORMS[family]}.", (family,))
        return self

    @property
    def chosen(self) -> tuple[str, float, float]:
        """The family's name, and its two parameters."""
        return next((family, pair[0], pair[1]) for family, pair in self if pair is not None)

    @property
    def words(self) -> str:
        family, a, b = self.chosen
        return f"{family} [{a:g}, {b:g}]"

    @property
    def support(self) -> tuple[float, float]:
        family, a, b = self.chosen
        return (a, b) if self.level else {"normal": (-math.inf, math.inf), "beta": (0, 1)}.get(family, (0, math.inf))

    @property
    def level(self) -> bool:
        """Whether it is uniform, in itself or in its logarithm."""
        return bool(self.uniform or self.loguniform)

    @property
    def unbounded_at(self) -> list[float]:
        """Where the density is infinite."""
        family, a, b = self.chosen
        edges = [0.0] if family in ("beta", "gamma") and a < 1 else []
        return [*edges, 1.0] if family == "beta" and b < 1 else edges

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        family, a, b = self.chosen
        if family == "lognormal":
            mean = math.exp(min(a + b**2 / 2, 300))
            return mean, mean * math.sqrt(math.expm1(min(b**2, 300)))
        if family == "loguniform":
            mean = (b - a) / math.log(b / a)
            return mean, math.sqrt(max(mean * ((a + b) / 2 - mean), 0))
        if family == "beta":
            return a / (a + b), math.sqrt(a * b / (a + b + 1)) / (a + b)
        if family == "gamma":
            return a * b, math.sqrt(a) * b
        return (a, b) if family == "normal" else ((a + b) / 2, (b - a) / math.sqrt(12))

    def negative_log_density(self, x: Expr) -> Expr:
        """Minus the logarithm of the density at `x`."""
        family, a, b = self.chosen
        log = call("log", x)
        if family == "normal":
            return ((x - a) / b) ** 2 / 2 + math.log(b * math.sqrt(2 * math.pi))
        if family == "lognormal":
            return ((log - a) / b) ** 2 / 2 + log + math.log(b * math.sqrt(2 * math.pi))
        if family == "beta":
            norm = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
            return (1 - a) * log + (1 - b) * call("log", 1 - x) + norm
        if family == "gamma":
            return (1 - a) * log + x / b + math.lgamma(a) + a * math.log(b)
        return log + math.log(math.log(b / a)) if family == "loguniform" else ZERO + math.log(b - a)
