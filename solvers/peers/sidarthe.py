"""SIDARTHE with daily rates, by hand: its equations, and the gradient of Heun steps in CasADi.

`y` has a row a day of D, R, T, H and E; `rates` a row a day of RATES.
"""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

RATES = ["alpha", "beta", "gamma", "epsilon", "theta", "eta", "mu", "nu", "rho", "xi", "sigma", "tau", "phi", "chi"]
SEEN = [2, 4, 5, 6, 7]


def slope(x: Any, u: Any, N: float) -> list[Any]:
    """Of S, I, D, A, R, T, H and E."""
    s, i, d, a, r, t = (x[k] for k in range(6))
    alpha, beta, gamma, epsilon, theta, eta, mu, nu, rho, xi, sigma, tau, phi, chi = (u[k] for k in range(14))
    infection = s * (alpha * i + beta * (d + r) + gamma * a) / N
    return [
        -infection,
        infection - (epsilon + eta + rho) * i,
        epsilon * i - (eta + rho) * d,
        eta * i - (theta + mu + xi + phi) * a,
        eta * d + theta * a - (nu + xi + chi) * r,
        mu * a + nu * r - (sigma + tau) * t,
        rho * d + xi * r + sigma * t,
        phi * a + chi * r + tau * t,
    ]


def states_from(y: np.ndarray, N: float) -> np.ndarray:
    """With as many undetected cases as detected."""
    x = y[:, [0, 0, 1, 1, 2, 3, 4]]
    return np.column_stack([N - x.sum(axis=1), x])


def first_guess(parameters: Mapping[str, Any], days: int) -> np.ndarray:
    """The rates as a study declares them, each a number or `steps`."""
    rates = np.empty((days, len(RATES)))
    for column, own in enumerate(parameters[name] for name in RATES):
        for day, value in own["steps"] if isinstance(own, dict) else [(0, own)]:
            rates[day:, column] = value
    return rates


def loss(states: Any, rates: Any, y: np.ndarray, m: float) -> Any:
    """J, from a column a day."""
    errors = (states[SEEN, :] - y.T) / np.maximum(y.T, 100)
    return ca.sumsqr(errors) / 2 + m / 2 * ca.sumsqr(rates[:, 1:] - rates[:, :-1])


def heun_gradient(y: np.ndarray, N: float, m: float, steps: int = 1) -> ca.Function:
    """From a column a day of rates to J and its gradient, with that many steps a day."""
    u, x, states = ca.SX.sym("u", 14, len(y)), ca.SX(states_from(y, N)[0]), []
    for k in range(steps * (len(y) - 1)):
        day, part = divmod(k, steps)
        states += [x] if part == 0 else []
        before, after = (u[:, day] + (u[:, day + 1] - u[:, day]) * (part + end) / steps for end in (0, 1))
        k1 = ca.vertcat(*slope(x, before, N)) / steps
        x = x + (k1 + ca.vertcat(*slope(x + k1, after, N)) / steps) / 2
    value = loss(ca.horzcat(*states, x), u, y, m)
    return ca.Function("gradient", [u], [value, ca.gradient(value, u)])
