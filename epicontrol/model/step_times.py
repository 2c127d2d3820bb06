"""A step whose time is unknown, written so that every solver can differentiate by that time.

Its range is cut into short cells. In each, the step has one value, which rises smoothly as its time moves back through
the cell. Meshes break at the cells, so no scheme meets a jump that it does not know of; and the values add up to the
time since the step, so the error is of the second order in a cell's length.
"""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from epicontrol.errors import InputError
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import Expr, Name, call
from epicontrol.language.steps import Steps

WIDTH, MARGIN, MOST_CELLS = 0.6, 6, 2000
"""In cells: the width of the rise, and how far it is followed on either side."""


class Cells(NamedTuple):
    """The range of an unknown in a step's time, and the `length` of the cells that it is cut into."""

    lower: float
    upper: float
    length: float

    @classmethod
    def of(cls, distribution: Distribution) -> "Cells":
        mean, sd = distribution.moments
        lower, upper = np.clip([mean - 6 * sd, mean + 6 * sd], *distribution.support).tolist()
        return cls(lower, upper, (upper - lower) / 200)


def smooth_step(time: Expr, name: str, cells: Mapping[str, Cells], declared: float) -> tuple[Expr, Steps]:
    """What is 0 before `time` and 1 after it; and the input `name` that it reads, which is the middle of each cell.

    The time may also be the `declared` one, as it is where nothing is done.
    """
    unknowns = sorted(time.names)
    if name_of := next((own for own in unknowns if own not in cells or not np.isfinite(cells[own]).all()), None):
        raise InputError(f"{name_of} sets the time of a step, so it must be one number, with finite bounds.")
    corners = np.transpose(list(product(*(cells[own][:2] for own in unknowns))))
    ends = numeric(time, dict(zip(unknowns, corners, strict=True)))
    length = max(min(cells[own].length for own in unknowns), np.ptp(ends) / MOST_CELLS)
    spans = np.array([[ends.min(), ends.max()], [declared, declared]]) / length
    edges = length * np.union1d(*(np.arange(np.floor(a) - MARGIN, np.ceil(b) + MARGIN + 1) for a, b in spans))
    middles = [edges[0] - 100 * length, *(edges[1:] + edges[:-1]) / 2, edges[-1] + 100 * length]
    return (1 + call("tanh", (Name(name) - time) / (WIDTH * length))) / 2, Steps.of([-np.inf, *edges], middles)
