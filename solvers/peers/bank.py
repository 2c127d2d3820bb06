"""The default bank's scenarios written by hand, for SciPy's solve_ivp to run one at a time."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.integrate import solve_ivp

Values = Mapping[str, float]
N = 1e6


def sei5chrd(p: Values) -> tuple[Callable[..., list], np.ndarray, int]:
    """The slopes, the first state, and how many compartments at the end of it are removed."""
    epsilon, mu_p, mu = 1 / p["latency"], 1 / p["prodromal"], 1 / p["symptomatic"]
    pa, pps, pss, pc, quiet, hospital = (p[key] for key in ("p_a", "p_ps", "p_ss", "p_c", "r_quiet", "r_hospital"))
    CR, CD, HR, HD = (p[f"lambda_{key}"] for key in ("CR", "CD", "HR", "HD"))
    pms, stay = 1 - pps - pss, pc / (CR + CD) + (1 - pc) / (HR + HD)
    ill = (quiet * pps + pms + pss) / mu + hospital * pss * stay
    beta = p["R0"] / (quiet / mu_p + quiet * pa / mu + (1 - pa) * ill)

    def slopes(_: float, x: np.ndarray) -> list:
        S, E, Ip, Ia, Ips, Ims, Iss, C, H, _, _ = x
        infection = beta * S * (quiet * (Ip + Ia + Ips) + Ims + Iss + hospital * (C + H)) / N
        onset = (1 - pa) * mu_p * Ip
        return [
            -infection,
            infection - epsilon * E,
            epsilon * E - mu_p * Ip,
            pa * mu_p * Ip - mu * Ia,
            pps * onset - mu * Ips,
            pms * onset - mu * Ims,
            pss * onset - mu * Iss,
            pc * mu * Iss - (CR + CD) * C,
            (1 - pc) * mu * Iss - (HR + HD) * H,
            mu * (Ia + Ips + Ims) + CR * C + HR * H,
            CD * C + HD * H,
        ]

    return slopes, _first(p, ["p", "a", "ps", "ms", "ss", "C", "H"], 2), 2


def se2iur(p: Values) -> tuple[Callable[..., list], np.ndarray, int]:
    delta, sigma, gamma1, gamma2 = (1 / p[key] for key in ("latency", "prodromal", "reported", "unreported"))
    nu = p["nu"]
    beta = p["R0"] / (1 / sigma + nu / gamma1 + (1 - nu) / gamma2)

    def slopes(_: float, x: np.ndarray) -> list:
        S, E1, E2, I, U, _ = x
        infection = beta * S * (E2 + I + U) / N
        return [
            -infection,
            infection - delta * E1,
            delta * E1 - sigma * E2,
            nu * sigma * E2 - gamma1 * I,
            (1 - nu) * sigma * E2 - gamma2 * U,
            gamma1 * I + gamma2 * U,
        ]

    return slopes, _first(p, ["E2", "I", "U"], 1), 1


def collapsed(name: str, p: Values, days: int, accuracy: float = 1e-6) -> dict[str, np.ndarray]:
    """I, R and the paper's equation 3, on each day."""
    slopes, first, removed = {"sei5chrd": sei5chrd, "se2iur": se2iur}[name](p)
    x = solve_ivp(slopes, (0, days), first, t_eval=np.arange(days + 1), rtol=accuracy, atol=accuracy * 1e-3).y
    change, S, I = np.array(slopes(0, x)), x[:2].sum(axis=0), x[2:-removed].sum(axis=0)
    rates = {"beta": -N * change[:2].sum(axis=0) / (S * I), "gamma": change[-removed:].sum(axis=0) / I}
    return {"I": I, "R": x[-removed:].sum(axis=0), **rates}


def _first(p: Values, infectious: list[str], removed: int) -> np.ndarray:
    weights, exposed = np.array([p[f"w_{name}"] for name in infectious]), p["exposed"] * p["I0"]
    return np.array([N - exposed - p["I0"], exposed, *(p["I0"] * weights / weights.sum()), *[0] * removed])


def drawn(name: str, count: int, seed: list[int]) -> list[dict[str, float]]:
    """The parameters of the scenarios that epicontrol draws with this seed."""
    from epicontrol.methods.reduced_basis.settings import Family
    from epicontrol.simulation.cases import draws, variables_of

    values = draws(variables_of(Family(model=name).model.uncertain, cut=True), count, seed).values
    return [dict(zip(values, map(float, row), strict=True)) for row in zip(*values.values(), strict=True)]
