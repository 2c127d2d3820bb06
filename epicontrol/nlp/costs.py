"""Which way to solve a plan should cost least, from its size. Every such choice reads the one table here.

| way | an iteration costs about | iterations |
|---|---|---|
| collocation | intervals × states × coupled², to factorise | 20 to 60 |
| shooting, forward derivatives | steps × states × coupled × (coupled + decisions) | 10 to 30, by Newton |
| shooting, adjoint derivatives | steps × operations in the rates × limits' rows that bind | 10 to 100, by L-BFGS |

`solvers/ways.py` measures where they cross.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from epicontrol.model.system import System

MANY_UNKNOWNS = 300_000
"""Past this many unknowns, multiple shooting's third as many outweighs what collocation does better."""
MANY_STATES = 15
"""From this many states that act on others, single shooting is the quicker; from twice as many, on any policy."""
STIFF = 10
"""Single shooting loses its lead once fast rates force this many steps into each of collocation's intervals."""
MANY_COUPLED, MOST_COUPLED = 20, 100
"""From this many states that read each other the adjoint comes first, and past that many it serves alone."""
MANY_DECISIONS, FEW_CONTROLS = 200, 8
"""With more decisions the adjoint comes first too, if the cost is curved or the controls are more."""
MOST_FOR_NEWTON = 1200
"""With more decisions than this, a dense Hessian takes too long to form and factorise, so IPOPT estimates it."""


@dataclass(frozen=True)
class Size:
    """A problem in these `states` of a system, with so many `decisions`, for so many `controls`."""

    system: System
    states: Collection[str]
    decisions: int
    controls: int

    @cached_property
    def acting(self) -> int:
        """The states that some rate reads."""
        return len(frozenset[str]().union(*(rate.names for rate in self.system.rates.values())) & {*self.states})

    @cached_property
    def coupled(self) -> int:
        """The largest set of states that read each other. Copies of a model in many cases do not."""
        number = {name: place for place, name in enumerate(self.states)}
        read = [[number[name] for name in self.system.rates[own].names & number.keys()] for own in number]
        starts, columns = np.cumsum([0, *map(len, read)]), np.concatenate([[], *read]).astype(int)
        graph = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(number), len(number)))
        return int(np.bincount(connected_components(graph, connection="strong")[1]).max(initial=0))

    @property
    def shooting(self) -> bool:
        """Whether single shooting should beat collocation, unless the model is `STIFF`."""
        return self.acting >= MANY_STATES * (1 if self.decisions <= MOST_FOR_NEWTON else 2)

    @property
    def adjoint(self) -> bool:
        """Whether all derivatives come from backward sweeps, with no table of each state's slope by each decision."""
        return len(self.states) > MOST_COUPLED and self.coupled > MOST_COUPLED

    @property
    def newton(self) -> bool:
        """Whether IPOPT is given the Hessian, where it solves."""
        return self.decisions <= MOST_FOR_NEWTON and not self.adjoint

    def adjoint_first(self, curved: bool) -> bool:
        """Whether SQP on the adjoint comes before IPOPT. `curved` says whether the cost is, in some decision."""
        many = self.decisions > MANY_DECISIONS and (curved or self.controls > FEW_CONTROLS)
        return many or self.adjoint or self.intertwined

    @property
    def intertwined(self) -> bool:
        """Whether forward derivatives cost so much that a coarse solve should do without."""
        return len(self.states) >= MANY_COUPLED and self.coupled >= MANY_COUPLED
