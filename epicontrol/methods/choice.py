"""Which method solves a problem when none is named, and the optimiser that carries it out."""

from dataclasses import dataclass

from epicontrol.methods.check import Checker, Outcome
from epicontrol.methods.meshing import TooLarge, first_mesh
from epicontrol.methods.names import Method
from epicontrol.methods.optimise import Accuracy, Effort, Optimiser
from epicontrol.methods.transcribed import Collocation, Shooting, Transcribed
from epicontrol.nlp.ipopt import Ipopt
from epicontrol.nlp.solve import Backend, Extend

MANY_UNKNOWNS = 300_000
"""Past this many unknowns, shooting's third as many outweighs what collocation does better."""


@dataclass(frozen=True)
class Settings:
    method: Method | None = None
    extend: Extend | None = None
    verbose: bool = False
    seed: int = 0

    def effort(self) -> Effort:
        return Effort(self.method or Collocation())

    def optimiser(self, checker: Checker, start: Outcome, accuracy: Accuracy, effort: Effort) -> Optimiser:
        method = self.method if isinstance(self.method, Transcribed) else _choose(checker, start)
        backend = Backend(method.backend, Ipopt(method.solver, method.max_iterations, self.verbose), self.extend)
        effort.method = method
        return Optimiser(checker, method, backend, accuracy, effort)


def _choose(checker: Checker, start: Outcome) -> Transcribed:
    description = checker.description
    try:
        mesh = first_mesh(description, start.run, Shooting())
    except TooLarge:
        return Collocation()
    unknowns = mesh.intervals * Collocation().degree * len(description.system.states)
    return Shooting() if unknowns > MANY_UNKNOWNS and not description.system.euler else Collocation()
