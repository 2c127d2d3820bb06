"""The ways to take means over uncertain parameters."""

import math
from typing import Annotated, ClassVar, cast

from pydantic import Field

from epicontrol.errors import InputError
from epicontrol.language.declaration import Declaration, Whole, choice
from epicontrol.simulation.cases import Cases, Variables, draws, galerkin, galerkin_nodes, gauss

USUAL_CASES, MAX_CASES = 2000, 100_000
MAX_PROJECTION = 5_000_000


class Propagation(Declaration):
    backend: ClassVar[str] = "scipy"
    solver: ClassVar[None] = None
    setting: ClassVar[str]
    """The key that sets the accuracy."""

    name: str

    @property
    def given(self) -> int | None:
        """The setting's value, unless it is left to us."""
        return cast(int | None, getattr(self, self.setting))

    def levels(self, dimensions: int) -> list[int]:
        """Values of the setting to try, until the answer settles. One that is given is compared with a lower one."""
        if given := self.given:
            return [given - 1, given] if given > 1 else [given]
        ladder = self._ladder()
        return ladder[:2] + [level for level in ladder[2:] if self._nodes(level) ** dimensions <= USUAL_CASES]

    def cases(self, variables: Variables, level: int, seed: int) -> Cases:
        raise NotImplementedError

    def require_size(self, level: int, dimensions: int) -> None:
        if self._too_large(level, dimensions):
            raise InputError(
                f"{self.name} grows too large with {dimensions} uncertain parameters. "
                f'Lower its {self.setting}, or use method = "monte_carlo".',
                ("method",),
            )

    def _ladder(self) -> list[int]:
        raise NotImplementedError

    def _nodes(self, level: int) -> int:
        return level

    def _too_large(self, level: int, dimensions: int) -> bool:
        return False


class Quadrature(Propagation):
    """Runs the model at Gauss nodes, of the family that suits each distribution.

    Args:
        nodes: How many for each parameter. By default, enough for means and deviations to settle to 0.01%.
    """

    setting = "nodes"

    name: Annotated[str, choice("quadrature")] = "quadrature"
    nodes: Annotated[Whole, Field(ge=2, le=100)] | None = None

    def cases(self, variables: Variables, level: int, seed: int) -> Cases:
        self.require_size(level, len(variables))
        return gauss(variables, level)

    def _too_large(self, level: int, dimensions: int) -> bool:
        return bool(level**dimensions > MAX_CASES // 10)

    def _ladder(self) -> list[int]:
        return [3, 5, 6, 8, 12, 18, 27, 40, 60, 90]


class Galerkin(Propagation):
    """Stochastic Galerkin: the equations are projected on a polynomial chaos (Albi, Pareschi and Zanella, app. A).

    Args:
        degree: The polynomials' total degree. By default, enough for means and deviations to settle to 0.01%.
    """

    setting = "degree"

    name: Annotated[str, choice("galerkin")] = "galerkin"
    degree: Annotated[Whole, Field(ge=1, le=30)] | None = None

    def cases(self, variables: Variables, level: int, seed: int) -> Cases:
        self.require_size(level, len(variables))
        return galerkin(variables, level)

    def _too_large(self, level: int, dimensions: int) -> bool:
        return bool(galerkin_nodes(level) ** dimensions * math.comb(level + dimensions, level) > MAX_PROJECTION)

    def _ladder(self) -> list[int]:
        return [2, 3, 4, 6, 9, 13, 19, 28]

    def _nodes(self, level: int) -> int:
        return 3 * galerkin_nodes(level) // 2  # A node costs more here, so the ladder ends sooner.


class MonteCarlo(Propagation):
    """Runs the model at random draws, spread evenly. Its cost does not grow with the number of parameters.

    Args:
        draws: How many. The study's seed fixes them.
    """

    setting = "draws"

    name: Annotated[str, choice("monte_carlo")] = "monte_carlo"
    draws: Annotated[Whole, Field(ge=4, le=MAX_CASES)] = 1000

    def levels(self, dimensions: int) -> list[int]:
        return [self.draws // 2, self.draws]

    def cases(self, variables: Variables, level: int, seed: int) -> Cases:
        return draws(variables, level, [seed, level])


def usual(dimensions: int) -> Propagation:
    """Quadrature, while five nodes for each parameter are few enough."""
    return Quadrature() if 5**dimensions <= USUAL_CASES else MonteCarlo()
