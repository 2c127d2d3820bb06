"""DOP853, the adaptive Runge-Kutta method of order 8, compiled so that one call crosses many jumps.

It and its interpolant are those of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section
II.10, with SciPy's coefficients. A library's integrator restarts at every jump, which for a daily policy is nearly all
of its work. The plan `seir-cap` takes 1.5 times as long with LSODA, 1.6 with CVODES and 1.8 with SciPy's own DOP853.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import DOP853

from epicontrol.language.clock import subdivide
from epicontrol.language.expression.buffered import Buffered

STEPS = 64
"""The steps in each call to CasADi."""
MOST_IN_PIECE = 12
"""A piece that needs more steps is long or stiff, and LSODA is the cheaper."""

_WEIGHTS = [*DOP853.A[1:], DOP853.B, *DOP853.A_EXTRA]
_STAGES = [
    (ca.SX(ca.sparsify(ca.DM(weights[:stage]))), ca.SX(offset))
    for stage, (weights, offset) in enumerate(zip(_WEIGHTS, [*DOP853.C[1:], 1, *DOP853.C_EXTRA], strict=True), 1)
]
"""For each stage after the first: its row of the Butcher tableau, and its node."""
_END = len(DOP853.B)
"""The stage at the step's end. Those after it serve the interpolant."""


def worth_compiling(rates: Any, pieces: int) -> bool:
    """Whether so many pieces repay compiling a step of these `rates`. A restart of LSODA costs 100 operations."""
    return rates.is_a("SXFunction") and bool(
        100 * pieces > len(_WEIGHTS) * rates.n_instructions() + 300 * rates.numel_in(0)
    )


class Dop853:
    """Steps along the pieces of one run. Piece k lies between `times[edges[k]]` and the next, and reads `given[k]`.

    `tolerance` gives the error allowed in a step, from each state's size. No step is over `longest`, unless that is 0.
    """

    def __init__(
        self,
        rates: Any,
        times: np.ndarray,
        edges: np.ndarray,
        given: np.ndarray,
        tolerance: Callable[[np.ndarray], np.ndarray],
        longest: float,
    ) -> None:
        self._steps = Buffered(_steps(rates))
        self._times, self._edges, self._given, self._tolerance = times, edges, given, tolerance
        self._spans = np.diff(times[edges])
        self._length = self._longest = longest or self._spans.max()
        self._pause = self._resume = 0

    def cross(self, piece: int, states: np.ndarray) -> int:
        """Fill in `states` (times, states) from the start of `piece`, and give the first piece that was not crossed."""
        while piece >= self._resume:
            counts = np.ceil(self._spans[piece : piece + STEPS] / self._length - 1e-9).clip(1)
            counts = counts[np.logical_and.accumulate(counts <= MOST_IN_PIECE) & (counts.cumsum() <= STEPS)]
            if not len(counts):  # Leave pieces to LSODA, with exponential back-off.
                self._pause = 2 * self._pause + 1
                self._resume, self._length = piece + self._pause, min(self._longest, 4 * self._length)
            elif crossed := self._attempt(piece, counts.astype(int), states):
                self._pause //= 2
                return piece + crossed
        return piece

    def _attempt(self, piece: int, counts: np.ndarray, states: np.ndarray) -> int:
        """Take `counts` steps in each of the next pieces, and keep those before the first step that errs too much."""
        edges, size = self._edges[piece : piece + len(counts) + 1], states.shape[1]
        grid = subdivide(self._times[edges], counts)
        lengths, steps = np.diff(grid), len(grid) - 1
        given, padded = np.zeros((STEPS, self._given.shape[1])), np.zeros(STEPS)
        given[:steps] = np.repeat(self._given[piece : piece + len(counts)], counts, axis=0)
        given[:steps, -1], padded[:steps] = grid[:-1], lengths
        later, stages = self._steps(states[edges[0]], given, padded)
        nodes = np.vstack([states[edges[0]], later.reshape(STEPS, size)[:steps]])
        moves = stages.reshape(STEPS, -1, size)[:steps]
        errors = _errors(moves, self._tolerance(np.maximum(np.abs(nodes[:-1]), np.abs(nodes[1:]))))
        good = int(np.logical_and.accumulate(errors <= 1).sum())
        fitting = lengths * (0.8 * errors.clip(1e-30) ** (-1 / 8)).clip(0.05)
        ahead = fitting[good] if good < steps else min(fitting[steps // 2 :].min(), 4 * self._length)
        self._length = min(ahead, self._longest)
        crossed = int(np.searchsorted(ends := counts.cumsum(), good, side="right"))
        samples = slice(edges[0], edges[crossed])
        states[samples] = _interpolated(grid[: good + 1], nodes[: good + 1], moves[:good], self._times[samples])
        states[edges[1 : crossed + 1]] = nodes[ends[:crossed]]
        return crossed


def _errors(moves: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Each step's worst error over that `allowed`. `moves` (steps, stages, states) are h times the rates."""
    fifth, third = (np.abs(weights @ moves[:, : _END + 1]) / allowed for weights in (DOP853.E5, DOP853.E3))
    errors = (fifth**2 / np.hypot(fifth, 0.1 * third).clip(1e-300)).max(axis=1)
    return np.where(np.isfinite(errors + moves.sum(axis=(1, 2))), errors, np.inf)


def _interpolated(grid: np.ndarray, nodes: np.ndarray, moves: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Dense output: the states (times, states), from those at the `nodes` that lie at the times `grid`."""
    change, first, last = np.diff(nodes, axis=0), moves[:, 0], moves[:, _END]
    terms = [change, first - change, 2 * change - first - last, *np.swapaxes(DOP853.D @ moves, 0, 1)]
    step = np.searchsorted(grid, times, side="right") - 1
    share = ((times - grid[step]) / np.diff(grid)[step])[:, None]
    total = np.zeros((len(times), nodes.shape[1]))
    for order, term in reversed(list(enumerate(terms))):
        total += term[step]
        total *= 1 - share if order % 2 else share
    return np.asarray(nodes[step] + total)


@lru_cache(maxsize=8)
def _steps(rates: Any) -> Any:
    """(x, what is given in each step, their lengths) -> (x after each step, its stages' rates times its length)."""
    (x, given), length = rates.sx_in(), ca.SX.sym("length")
    offset, clock = ca.SX.sym("offset"), ca.DM(np.eye(given.numel())[-1])
    move = ca.Function("move", [x, given, length, offset], [length * rates(x, given + offset * length * clock)])
    moves, points = move(x, given, length, 0), [x]
    for weights, share in _STAGES:
        points.append(ca.mac(moves, weights, x))
        moves = ca.horzcat(moves, move.call([points[-1], given, length, share])[0])
    return ca.Function("step", [x, given, length], [points[_END], moves]).mapaccum("steps", STEPS, {"base": -1})
