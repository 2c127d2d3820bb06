"""The methods of a simulation whose model has uncertain parameters. Each is a way to take means over them."""

import math
from typing import Annotated

from pydantic import Field

from epicontrol.errors import InputError
from epicontrol.language.declaration import Whole, choice
from epicontrol.simulation.cases import galerkin, galerkin_nodes
from epicontrol.solving.method import Method
from epicontrol.solving.uncertain import USUAL_DRAWS, Sampling, by_monte_carlo, by_quadrature, levels_up_to

MAX_CASES, MAX_PROJECTION = 100_000, 5_000_000


class Quadrature(Method):
    """Runs the model at Gauss nodes, of the family that suits each distribution.

    Args:
        nodes: How many for each parameter. By default, enough for means and deviations to settle to 0.01%.
    """

    name: Annotated[str, choice("quadrature")] = "quadrature"
    nodes: Annotated[Whole, Field(ge=2, le=100)] | None = None

    def sampling(self, dimensions: int) -> Sampling:
        sampling = by_quadrature(dimensions, self.nodes)
        _require_small(sampling, dimensions, sampling.levels[-1] ** dimensions <= MAX_CASES // 10)
        return sampling


class Galerkin(Method):
    """Stochastic Galerkin: the equations are projected on a polynomial chaos (Albi, Pareschi and Zanella, app. A).

    Args:
        degree: The polynomials' total degree. By default, enough for means and deviations to settle to 0.01%.
    """

    name: Annotated[str, choice("galerkin")] = "galerkin"
    degree: Annotated[Whole, Field(ge=1, le=30)] | None = None

    def sampling(self, dimensions: int) -> Sampling:
        # A node costs more here than in quadrature, so the ladder ends sooner.
        ladder = {degree: 3 * galerkin_nodes(degree) // 2 for degree in (2, 3, 4, 6, 9, 13, 19, 28)}
        *_, most = levels = levels_up_to(self.degree, ladder, dimensions)
        sampling = Sampling(self.name, "degree", levels, bool(self.degree), lambda own, level, _: galerkin(own, level))
        size = galerkin_nodes(most) ** dimensions * math.comb(most + dimensions, most)
        _require_small(sampling, dimensions, size <= MAX_PROJECTION)
        return sampling


class MonteCarlo(Method):
    """Runs the model at random draws, spread evenly. Its cost does not grow with the number of parameters.

    Args:
        draws: How many. The study's seed fixes them.
    """

    name: Annotated[str, choice("monte_carlo")] = "monte_carlo"
    draws: Annotated[Whole, Field(ge=4, le=MAX_CASES)] = USUAL_DRAWS

    def sampling(self, dimensions: int) -> Sampling:
        return by_monte_carlo(self.draws)


def _require_small(sampling: Sampling, dimensions: int, small: bool) -> None:
    if not small:
        raise InputError(
            f"{sampling.name} grows too large with {dimensions} uncertain parameters. "
            f'Lower its {sampling.setting}, or use method = "monte_carlo".',
            ("method",),
        )
