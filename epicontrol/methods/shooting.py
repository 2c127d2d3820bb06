"""Direct shooting, multiple or single. Its steps are in `simulation/schemes.py`, and its program is built in `nlp/`."""

from typing import Annotated

from epicontrol.language.declaration import choice
from epicontrol.methods.direct import Direct


class Shooting(Direct):
    """Shooting with classical Runge-Kutta steps, of fourth order, on CasADi.

    It has fewer unknowns than collocation, but needs more steps the faster the model's fastest rate is.

    Args:
        kind: "multiple" keeps the states at the mesh's nodes as unknowns. "single" keeps only the decisions, which
            suits many states and few decisions; it is also called the sequential method. By default "single"
            for a plan with many states, and otherwise "multiple".
        backend: Only "casadi".
        solver: "ipopt", the copy in CasADi's wheel, or "cyipopt".
        max_iterations: IPOPT's budget for each solve.
        starts: How many starts the search tries. By default few if they agree, and more if they do not.
        guess: One of those starts: a value or steps for each name, a policy's table or file, or an earlier result.
        start: Another method, whose answer is the starting point of a fit.
    """

    name: Annotated[str, choice("shooting")] = "shooting"
    backend: Annotated[str, choice("casadi")] = "casadi"
    kind: Annotated[str, choice("multiple", "single")] | None = None
