"""From a row for each scenario to a few modes, by SVD, NMF or the greedy cone; and the span that they cover."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from epicontrol.errors import InputError
from epicontrol.language.clock import Clock
from epicontrol.methods.reduced_basis.settings import ReducedBasisSettings
from epicontrol.problems.bound import BoundFit

EPSILON = 1e-6
"""The tolerance of the enlargement, for modes of norm 1. The paper gives none."""
SPANNED = 1e-9
"""A scenario this near to the modes adds no other."""
NMF_ITERATIONS = 200
JUDGED = 200
"""How many scenarios the error of some modes is measured on."""


@dataclass(frozen=True)
class Modes:
    """A row for each mode. Those of a greedy cone are `mixing` @ the scenarios that were `picked`."""

    values: np.ndarray
    signed: bool = False
    picked: np.ndarray | None = None
    mixing: np.ndarray | None = None

    def error(self, scenarios: np.ndarray) -> float:
        """The root mean square of the relative distance from evenly spread scenarios to these modes' space or cone."""
        rows = normed(scenarios[:: max(len(scenarios) // JUDGED, 1)])
        if self.signed:
            distances = np.linalg.norm(rows - rows @ self.values.T @ self.values, axis=1)
        else:
            distances = np.array([_distance(self.values, row) for row in rows])
        return float(np.sqrt(np.mean(distances**2)))


def reduced(scenarios: np.ndarray, reduction: str, sizes: Sequence[int], seed: int) -> dict[int, Modes]:
    """Each scenario is first scaled to a norm of 1, or the largest would decide every mode."""
    rows, most = normed(scenarios), max(sizes)
    if reduction == "nmf":
        return {size: Modes(nmf(rows, size, seed)) for size in sizes}
    if reduction == "svd":
        _, strengths, modes = np.linalg.svd(np.linalg.qr(rows, "r"), full_matrices=False)
        modes = (modes * np.where(modes[:, :1] < 0, -1, 1))[strengths > SPANNED * strengths[0]]
        return {size: Modes(modes[:size], signed=True) for size in sizes}
    picked = rows[greedy(rows, most)]
    cones = {size: enlarged(picked[:size]) for size in sizes}
    return {size: Modes(values, False, picked[:size], mixing) for size, (values, mixing) in cones.items()}


def normed(rows: np.ndarray) -> np.ndarray:
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300))


def nmf(rows: np.ndarray, size: int, seed: int) -> np.ndarray:
    """By Lee and Seung's updates from a random start, stopped early, which leaves each mode broad.

    Converged modes are narrow bumps. One that rises only after the rows end can then take any coefficient.
    """
    from sklearn.decomposition import NMF  # It takes a second to import.
    from sklearn.exceptions import ConvergenceWarning

    if not (size := min(size, *rows.shape)):
        return rows[:0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        updates = NMF(size, init="random", solver="mu", max_iter=NMF_ITERATIONS, random_state=seed % 2**32)
        modes = updates.fit(rows).components_
    return normed(modes[modes.any(axis=1)])


def greedy(rows: np.ndarray, count: int) -> list[int]:
    """Each pick is the row furthest from the cone of those before it.

    Rows of one norm tie for the first pick, which goes to the most typical. A distance never grows as the cone does,
    so an old one is an upper bound, and only the rows that may be furthest are measured again.
    """
    picks, distances = [int((rows @ rows.mean(axis=0)).argmax())], np.linalg.norm(rows, axis=1)
    while len(picks) < count:
        cone, furthest = rows[picks], 0.0
        distances = np.minimum(distances, np.linalg.norm(rows - np.outer(rows @ cone[-1], cone[-1]), axis=1))
        for row in np.argsort(-distances, kind="stable"):
            if distances[row] <= max(furthest, SPANNED):
                break
            distances[row] = _distance(cone, rows[row])
            furthest = max(furthest, distances[row])
        if furthest <= SPANNED:
            break
        picks.append(int(distances.argmax()))
    return picks[:count]


def enlarged(modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 1: each mode gives up as much of each other as leaves it positive, by halves until ε is left.

    It returns the new modes, whose cone holds the old one, and the matrix that makes them from the old.
    """
    mixing, found = np.eye(len(modes)), modes.copy()
    for i, mode in enumerate(found):
        for j, other in enumerate(modes):
            room = np.min(mode[other > 0] / other[other > 0]) if j != i and other.any() else 0
            taken = room * (1 - 0.5 ** (2 + np.floor(np.log2(room / EPSILON)))) if room >= EPSILON else room / 2
            mode -= taken * other
            mixing[i, j] -= taken
    return found, mixing


def _distance(modes: np.ndarray, row: np.ndarray) -> float:
    return float(nnls(modes.T, row, maxiter=1000)[1])


REACH, LENGTH = 28, 365
"""The defaults, in days."""
FEWEST_STEPS, MOST_STEPS = 100, 730


@dataclass(frozen=True)
class Span:
    """The scenarios have `steps` of `step`. A mode covers the model's `times`, after any of `shifts` steps."""

    step: float
    steps: int
    times: np.ndarray
    shifts: range
    reach: float
    """The last time to which the modes go."""

    @property
    def columns(self) -> int:
        return len(self.times) + self.shifts[-1]


def reach_of(method: ReducedBasisSettings, clock: Clock) -> float:
    return method.reach or clock.days(REACH)


def span_of(method: ReducedBasisSettings, bound: BoundFit) -> Span:
    """It depends on no row's value, and the scenarios' own grid on no row at all."""
    clock, start = bound.without_data.clock, bound.without_data.start
    length, reach = method.length or clock.days(LENGTH), clock.time(bound.data.rows[-1]) + reach_of(method, clock)
    if (needed := method.shift + reach - start) > length * (1 + 1e-9):
        raise InputError(
            f"The rows, the reach and the shift take {clock.length(needed)}, but the scenarios run for "
            f"{clock.length(length)}. Start the data later, at the last wave; or raise this.",
            ("method", "length"),
        )
    step = float(np.clip(clock.days(1), length / MOST_STEPS, length / FEWEST_STEPS))
    steps, covered = (math.ceil(each / step - 1e-9) for each in (length, reach - start))
    return Span(step, steps, start + step * np.arange(covered + 1), range(int(method.shift / step + 1e-9) + 1), reach)
