"""The efficiency frontier of some strategies, their ICERs, and the chance that each is best at a price."""

from typing import NamedTuple

import numpy as np

SAME = 1e-4
"""Strategies whose costs and burdens differ by less than this share are one, as far as a solver can tell."""
ROUND = (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9)
"""The prices in each power of ten."""


class Ranking(NamedTuple):
    """Strategies by number. `order` is by cost. `dominated` is "no", "strict", "extended" or "tie" for each.

    `icers` are nan off the `frontier`, and for the first on it.
    """

    order: list[int]
    frontier: list[int]
    dominated: list[str]
    icers: np.ndarray


def ranking(costs: np.ndarray, burdens: np.ndarray) -> Ranking:
    """The frontier is the lower convex hull of cost against effect. Of strategies that tie, the first stands."""
    tied = np.logical_and(*(np.isclose(x[:, None], x, SAME, SAME**2 * np.abs(x).max()) for x in (costs, burdens)))
    dominated = ["tie" if tied[own, :own].any() else "no" for own in range(len(costs))]
    order, frontier = np.lexsort((burdens, costs)).tolist(), list[int]()

    def icer(cheaper: int, dearer: int) -> float:
        return float((costs[dearer] - costs[cheaper]) / (burdens[cheaper] - burdens[dearer]))

    for own in (own for own in order if dominated[own] == "no"):
        if frontier and burdens[own] >= burdens[frontier[-1]]:
            dominated[own] = "strict"
            continue
        while len(frontier) > 1 and icer(*frontier[-2:]) > icer(frontier[-1], own):
            dominated[frontier.pop()] = "extended"
        frontier.append(own)
    icers = np.full(len(costs), np.nan)
    icers[frontier[1:]] = list(map(icer, frontier, frontier[1:]))
    return Ranking(order, frontier, dominated, icers)


def prices_around(icers: np.ndarray) -> np.ndarray:
    """0, and round prices from a tenth of the least of these ratios to ten times the greatest, or a little more."""
    powers = np.log10(known) if len(known := icers[np.isfinite(icers) & (icers > 0)]) else np.zeros(1)
    first, last = int(np.floor(powers.min())) - 1, int(np.ceil(powers.max())) + 1
    return np.array(
        [0, *(float(f"{own}e{power}") for power in range(first, last) for own in ROUND), float(f"1e{last}")]
    )


def acceptability(costs: np.ndarray, burdens: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The share of draws in which each strategy has the greatest net benefit: (prices, strategies).

    `costs` and `burdens` are (strategies, draws).
    """
    best = ((costs + price * burdens).argmin(axis=0) for price in prices)
    return np.array([np.bincount(own, minlength=len(costs)) for own in best]) / int(costs.shape[1])
