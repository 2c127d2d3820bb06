"""Inputs that are linear in time, as a line through two knots in each interval of a mesh."""

from collections.abc import Mapping

import numpy as np

from epicontrol.model.expression.tree import TIME, Expr, Name
from epicontrol.nlp.schemes import Mesh
from epicontrol.problems.description import Description


class Ramps:
    """`lines` replace the inputs' names. What they read is, for each interval, an unknown or a number."""

    def __init__(self, description: Description, mesh: Mesh, index: Mapping[str, np.ndarray]) -> None:
        self.lines: dict[str, Expr] = {}
        self.variables: dict[str, np.ndarray] = {}
        self.data: dict[str, np.ndarray] = {}
        for name, steps in description.system.inputs.items():
            if not steps.linear:
                continue
            first, last, since, length = (f"{part}({name})" for part in ("first", "last", "since", "length"))
            if rate := description.rates.get(name):
                knots, piece = rate.knots, np.searchsorted(rate.knots, mesh.middles) - 1
                self.variables |= {first: index[name][piece], last: index[name][piece + 1]}
            else:
                knots, piece = mesh.nodes, np.arange(mesh.intervals)
                self.data |= {first: steps.at(knots[:-1]), last: steps.at(knots[1:])}
            self.data |= {since: knots[piece], length: np.diff(knots)[piece]}
            self.lines[name] = Name(first) + (Name(last) - Name(first)) * ((Name(TIME) - Name(since)) / Name(length))
