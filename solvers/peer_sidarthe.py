"""SIDARTHE with daily rates as an expert writes it in CasADi: Radau collocation, and the gradient of Heun steps.

`y` has a row a day of D, R, T, H and E; `rates` a row a day of RATES.
"""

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


def loss(states: Any, rates: Any, y: np.ndarray, m: float) -> Any:
    """J, from a column a day."""
    errors = (states[SEEN, :] - y.T) / np.maximum(y.T, 100)
    return ca.sumsqr(errors) / 2 + m / 2 * ca.sumsqr(rates[:, 1:] - rates[:, :-1])


def collocate(y: np.ndarray, rates: np.ndarray, N: float, m: float) -> float:
    """The least J, with the states scaled by the data's peaks and started at the data."""
    days, guess, points = len(y) - 1, states_from(y, N), ca.collocation_points(3, "radau")
    scale, slopes = guess.max(axis=0), ca.collocation_coeff(points)[0]
    x, inner, u = ca.SX.sym("x", 8), ca.SX.sym("z", 8, 3), ca.SX.sym("u", 14, 2)
    f = [ca.vertcat(*slope(inner[:, j] * scale, u @ ca.DM([1 - c, c]), N)) / scale for j, c in enumerate(points)]
    defects = ca.Function("defects", [x, inner, u[:, 0], u[:, 1]], [ca.horzcat(x, inner) @ slopes - ca.horzcat(*f)])

    opti = ca.Opti()
    z, chosen = opti.variable(8, 3 * days), opti.variable(14, days + 1)
    nodes = ca.horzcat(guess[0] / scale, z[:, 2::3])
    opti.subject_to(ca.vec(defects.map(days)(nodes[:, :-1], z, chosen[:, :-1], chosen[:, 1:])) == 0)
    opti.subject_to(opti.bounded(0, ca.vec(chosen), 1))
    opti.subject_to(ca.vec(z[1:, :]) >= 0)
    opti.subject_to(z[0, :] >= 0.9 * N / scale[0])
    opti.minimize(loss(ca.diag(scale) @ nodes, chosen, y, m))
    opti.set_initial(z, np.repeat(guess[1:] / scale, 3, axis=0).T)
    opti.set_initial(chosen, rates.T)
    quiet = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "max_iter": 400}
    opti.solver("ipopt", {"expand": True, "print_time": False, "detect_simple_bounds": True}, quiet)
    return float(opti.solve().value(opti.f))


def heun_gradient(y: np.ndarray, N: float, m: float, steps: int = 1) -> ca.Function:
    """From a column a day of rates to J and its gradient, with that many steps a day."""
    u, x, states = ca.SX.sym("u", 14, len(y)), ca.SX(states_from(y, N)[0]), []
    for k in range(steps * (len(y) - 1)):
        day, part = divmod(k, steps)
        states += [x] * (part == 0)
        before, after = (u[:, day] + (u[:, day + 1] - u[:, day]) * (part + end) / steps for end in (0, 1))
        k1 = ca.vertcat(*slope(x, before, N)) / steps
        x = x + (k1 + ca.vertcat(*slope(x + k1, after, N)) / steps) / 2
    value = loss(ca.horzcat(*states, x), u, y, m)
    return ca.Function("gradient", [u], [value, ca.gradient(value, u)])
