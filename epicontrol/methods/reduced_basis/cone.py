"""One rate's terms at one shift, and the sum of them that is nearest to the data's own rates (routine-βγ)."""

from dataclasses import dataclass, replace

import numpy as np

from epicontrol.methods.reduced_basis.points import Points
from epicontrol.methods.reduced_basis.reductions import Modes, enlarged
from epicontrol.methods.reduced_basis.span import Span
from epicontrol.model.expression.tree import Name
from epicontrol.model.steps import Steps
from epicontrol.nlp.lasso import Lasso, Region
from epicontrol.problems.basis import Basis
from epicontrol.problems.description import Rate

UNSEEN = 1e-9
"""A term that stays under this share of its peak until the rows end is left out: they say nothing about it."""


@dataclass(frozen=True)
class Cone:
    """`terms` has a row for each of `names`, at `times`. Coefficients keep `limits` @ coefficients <= `room`."""

    names: tuple[str, ...]
    times: np.ndarray
    terms: np.ndarray
    signed: bool
    limits: np.ndarray
    room: np.ndarray

    @classmethod
    def of(cls, modes: Modes, added: np.ndarray | None, span: Span, shift: int, rate: Rate, capped: bool) -> "Cone":
        """`added` is the exponential. If `capped`, no sum of the terms passes the rate's upper bound."""
        window, extra = slice(shift, shift + len(span.times)), [] if added is None else [added]
        terms = np.vstack([*extra, modes.values[:, window]])
        names = np.array(["exponential"] * len(extra) + [f"mode_{k + 1}" for k in range(len(modes.values))])
        limits, room = np.empty((0, len(terms))), np.empty(0)
        if capped:
            assert modes.picked is not None and modes.mixing is not None
            mixing = np.eye(len(terms))
            mixing[len(extra) :, len(extra) :] = modes.mixing
            limits, room = under(rate.bounds[1], np.vstack([*extra, modes.picked[:, window]]))
            limits = limits @ mixing.T
        sizes = np.abs(terms)
        seen = sizes[:, span.times <= rate.knots[-1]].max(axis=1) > UNSEEN * sizes.max(axis=1)
        return cls(tuple(names[seen].tolist()), span.times, terms[seen], modes.signed, limits[:, seen], room)

    def applied_to(self, rate: Rate) -> Rate:
        """After `times`, the terms hold."""
        inputs = {
            name: Steps.of(self.times, own, linear=True) for name, own in zip(self.names, self.terms, strict=True)
        }
        limits = tuple(zip(self.limits, self.room.tolist(), strict=True))
        return replace(rate, basis=Basis(self.names, tuple(map(Name, self.names)), inputs, self.signed, limits))

    def nearest(self, points: Points, rate: Rate) -> tuple[np.ndarray, float]:
        """The coefficients, within the rate's bounds at its knots; and the square of their relative error."""
        at_knots, count = _between(self.times, self.terms.T, rate.knots), len(self.terms)
        rows, (lower, upper) = np.vstack([at_knots, self.limits]), np.repeat([rate.bounds], len(at_knots), axis=0).T
        edges = np.append(lower, np.full(len(self.limits), -np.inf)), np.append(upper, self.room)
        region = Region(np.full(count, -np.inf if self.signed else 0), np.full(count, np.inf), rows, *edges)
        lasso = Lasso(_between(rate.knots, at_knots, points.times), points.values, 0, region)
        coefficients = lasso.solve(None)[0]
        return coefficients, lasso.value(coefficients) / (points.values @ points.values or 1)


def under(top: float, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their room, such that rows @ a <= room keeps the sum a @ functions under `top`.

    `top` less that sum must lie in a second enlarged cone: that of `top` less each function, and of `top` itself.
    """
    scales = 2 * functions.max(axis=1).clip(1e-300)  # Each then peaks half way up.
    _, mixing = enlarged(np.vstack([1 - functions / scales[:, None], np.ones(functions.shape[1])]))
    parts = np.linalg.inv(mixing).T
    return (parts[:, -1:] - parts[:, :-1]) * scales / top, parts[:, -1]


def _between(times: np.ndarray, rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A row for each of `wanted`, from one for each of `times`."""
    before, share = np.divmod(np.interp(wanted, times, np.arange(len(times))), 1)
    before, share = before.astype(int), share[:, None]
    return np.asarray((1 - share) * rows[before] + share * rows[(before + 1).clip(max=len(times) - 1)])
