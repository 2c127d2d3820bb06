"""The settings of the sweep."""

from typing import Annotated, ClassVar

from pydantic import Field

from epicontrol.model.declaration import Declaration, Positive, Whole, choice


class Sweep(Declaration):
    """Pontryagin's forward-backward sweep, with the adjoint derived from the model. The plan has `costates` too.

    Each pass runs the states forward and the costates backward, and moves the policy towards the one that minimises
    the Hamiltonian, backtracking until the objective falls. It serves no limit but the controls' own bounds.

    Args:
        tolerance: It stops when minimising the Hamiltonian promises less than this share of the objective.
        max_iterations: The most passes.
    """

    backend: ClassVar[str] = "casadi"
    solver: ClassVar[None] = None

    name: Annotated[str, choice("sweep")] = "sweep"
    tolerance: Annotated[Positive, Field(le=1e-3)] = 1e-8
    max_iterations: Annotated[Whole, Field(ge=1)] = 2000
