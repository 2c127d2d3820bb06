"""Direct collocation. Its points are in `simulation/schemes.py`, and its program is built in `nlp/`."""

from typing import Annotated

from pydantic import Field

from epicontrol.language.declaration import AT_IMPORT, Whole, choice
from epicontrol.methods.direct import Direct


class Collocation(Direct):
    """Collocation at Radau's points, also called Radau IIA. It is implicit, so very fast rates cost it little.

    Args:
        backend: "casadi", or "pyomo" for a pyomo.dae model. Given a `degree`, both give the same program.
        solver: "ipopt", the copy in CasADi's wheel, or "cyipopt".
        degree: The collocation points in each interval. The order of accuracy is 2 * degree - 1. By default 3;
            but on CasADi, a plan whose intervals are short for its rates takes Lobatto's points, which are quicker.
        max_iterations: IPOPT's budget for each solve.
        starts: How many starts the search tries. By default few if they agree, and more if they do not.
        guess: One of those starts: a value or steps for each name, a policy's table or file, or an earlier result.
        start: Another method, whose answer is the starting point of a fit.
    """

    model_config = AT_IMPORT
    name: Annotated[str, choice("collocation")] = "collocation"
    backend: Annotated[str, choice("casadi", "pyomo")] = "casadi"
    degree: Annotated[Whole, Field(ge=2, le=5)] | None = None
