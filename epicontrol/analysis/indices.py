"""Global indices of sensitivity, each with its design and its 95% interval. Points are shares, in the unit cube."""

import numpy as np
from scipy import stats
from scipy.stats import qmc

from epicontrol.solving.outcomes import ENDS

RESAMPLES = 200
Columns = dict[str, np.ndarray]
"""Each is (quantities, parameters)."""


def latin_hypercube(parameters: int, points: int, random: np.random.Generator) -> np.ndarray:
    """(parameters, points)."""
    return np.asarray(qmc.LatinHypercube(parameters, rng=random).random(points).T)


def prcc(x: np.ndarray, y: np.ndarray) -> Columns:
    """Partial rank correlations of `y` (quantities, runs) with `x` (parameters, runs), with Fisher's intervals.

    In the regression of a quantity's ranks on all the parameters', each is b / √(b² + RSS (XᵀX)⁻¹ⱼⱼ).
    """
    x, y = (stats.rankdata(own, axis=1) - (own.shape[1] + 1) / 2 for own in (x, y))
    inverse = np.linalg.pinv(x @ x.T)
    slopes = y @ x.T @ inverse
    # With a floor, a quantity that follows one parameter alone has no correlation with the others' rounding errors.
    residual = ((y - slopes @ x) ** 2).sum(axis=1, keepdims=True).clip(1e-6)
    index = slopes / np.sqrt(slopes**2 + residual * np.diag(inverse))
    spread = stats.norm.ppf(ENDS[1]) / np.sqrt(x.shape[1] - len(x) - 2)
    with np.errstate(divide="ignore"):
        centre = np.arctanh(index)
    return {"index": index, "lower": np.tanh(centre - spread), "upper": np.tanh(centre + spread)}


def saltelli(parameters: int, points: int, random: np.random.Generator) -> np.ndarray:
    """(parameters, runs): two samples A and B, and then for each parameter, A with that one taken from B."""
    a, b = np.split(qmc.Sobol(2 * parameters, bits=53, rng=random).random(points).T, 2)
    return np.hstack([a, b, *(np.where(own[:, None], b, a) for own in np.eye(parameters, dtype=bool))])


def sobol(y: np.ndarray, parameters: int, random: np.random.Generator) -> Columns:
    """First-order and total indices from `y` (quantities, runs) on Saltelli's design, with bootstrap intervals."""
    blocks = y.reshape(len(y), parameters + 2, -1).transpose(1, 0, 2)
    count = blocks.shape[2]

    def estimate(blocks: np.ndarray) -> np.ndarray:
        found = stats.sobol_indices(func={"f_A": blocks[0], "f_B": blocks[1], "f_AB": blocks[2:]}, n=count)
        return np.reshape([found.first_order, found.total_order], (2, len(y), parameters))

    # SciPy's own bootstrap takes no seed.
    resampled = [estimate(blocks[..., random.integers(count, size=count)]) for _ in range(RESAMPLES)]
    (first, total), (lower, upper) = estimate(blocks), np.quantile(resampled, ENDS, axis=0)
    found = {"index": first, "lower": lower[0], "upper": upper[0]}
    return found | {"total": total, "total_lower": lower[1], "total_upper": upper[1]}
