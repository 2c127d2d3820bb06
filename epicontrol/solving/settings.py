"""Which method solves a problem when none is named, and the optimiser that carries it out."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

from epicontrol.methods.direct import DEGREE, Collocation, Shooting, Transcribed
from epicontrol.methods.names import Method
from epicontrol.nlp.ipopt import Ipopt
from epicontrol.nlp.single.condensed import MOST_FOR_NEWTON
from epicontrol.nlp.solve import Backend, Extend
from epicontrol.problems.description import Description
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.check import Checker, Outcome
from epicontrol.solving.effort import Effort
from epicontrol.solving.meshing import Speeds, TooLarge, first_mesh, speeds_along
from epicontrol.solving.neighbours import Neighbour
from epicontrol.solving.optimiser import Accuracy, Optimiser

MANY_UNKNOWNS = 300_000
"""Past this many unknowns, multiple shooting's third as many outweighs what collocation does better."""
MANY_STATES = 15
"""From this many states that act on others, single shooting is the quicker; from twice as many, on any policy."""
STIFF = 10
"""Single shooting loses its lead once fast rates force this many steps into each of collocation's intervals."""


@dataclass(frozen=True)
class Settings:
    method: Method | None = None
    extend: Extend | None = None
    verbose: bool = False
    seed: int = 0
    neighbours: tuple[Neighbour, ...] = ()
    mesh: Mesh | None = None
    """One on which single shooting has passed the check of a like problem."""

    def effort(self) -> Effort:
        return Effort(self.method or Collocation())

    def backend(self, method: Transcribed) -> Backend:
        return Backend(method.backend, Ipopt(method.solver, method.max_iterations, self.verbose), self.extend)

    def optimiser(self, checker: Checker, start: Outcome, accuracy: Accuracy, effort: Effort) -> Optimiser:
        description, run = checker.description, start.run
        speeds = cache(lambda: speeds_along(description, run))
        method = self.method if isinstance(self.method, Transcribed) else _keeping_states(description, run, speeds)
        method = method.settled() if self.extend else method
        optimiser = Optimiser(checker, method, self.backend(method), accuracy, effort)
        unsettled = self.method is None or (isinstance(self.method, Shooting) and self.method.kind is None)
        if unsettled and not self.extend and (reason := _for_single_shooting(description, run, speeds)):
            single = (method if isinstance(method, Shooting) else Shooting()).replace(kind="single")
            optimiser, effort.choice = replace(optimiser, method=single, fallback=method), reason
        elif self.method is None and isinstance(method, Shooting):
            effort.choice = f"Multiple shooting was chosen because collocation needs over {MANY_UNKNOWNS:,} unknowns."
        effort.method = optimiser.method
        return replace(optimiser, mesh=self.mesh)


def _keeping_states(description: Description, run: Run, speeds: Callable[[], Speeds]) -> Transcribed:
    """The better of the methods whose unknowns include the states."""
    if description.system.euler:
        return Collocation()
    with suppress(TooLarge):
        intervals = first_mesh(description, run, Collocation(), speeds()).intervals
        if intervals * DEGREE * len(description.system.states) <= MANY_UNKNOWNS:
            return Collocation()
    with suppress(TooLarge):
        first_mesh(description, run, Shooting(), speeds())
        return Shooting()
    return Collocation()


def _for_single_shooting(description: Description, run: Run, speeds: Callable[[], Speeds]) -> str | None:
    """Why it should be far quicker, if it should. A fit stays with methods whose states can start on the data."""
    system = description.system
    read = {name for rate in system.rates.values() for name in rate.names}
    states = len(read & system.feeding(description.read_names()) & system.rates.keys())
    if not description.controls or states < MANY_STATES:
        return None
    try:
        mesh = first_mesh(description, run, Shooting(kind="single"), speeds())
    except TooLarge:
        return None
    decisions = (len(mesh.steps) - 1) * len(description.controls)
    if decisions > MOST_FOR_NEWTON and states < 2 * MANY_STATES:
        return None
    collocated = None if system.euler else first_mesh(description, run, Collocation(degree=2), speeds())
    if collocated and mesh.intervals > STIFF * collocated.intervals:
        return None
    return (
        f"Single shooting was chosen because it solves for the {decisions:,} decisions alone, "
        f"and not for {states} states at every time as well."
    )
