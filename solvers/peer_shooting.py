"""The problem of italy_ages.py as an expert writes it in CasADi.

Single shooting with daily RK4 steps, in fractions and without R; the limit as a logarithm; IPOPT with L-BFGS,
and a tolerance as loose as five digits allow.
"""

import casadi as ca
import numpy as np


def solve(contacts: np.ndarray, people: np.ndarray, in_hospital: np.ndarray) -> np.ndarray:
    """The policy, a row for each week."""
    groups, weeks, beta, sigma, gamma, beds = len(people), 26, 0.022, 0.2, 0.2, 20_000
    x, u = ca.SX.sym("x", 3 * groups), ca.SX.sym("u", groups)
    s, e, i = ca.vertsplit(x, groups)
    infection = beta * (1 - u) * s * (ca.DM(contacts) @ ((1 - u) * i))
    f = ca.Function("f", [x, u], [ca.vertcat(-infection, infection - sigma * e, sigma * e - gamma * i)])
    k1 = f(x, u)
    k2 = f(x + k1 / 2, u)
    k3 = f(x + k2 / 2, u)
    k4 = f(x + k3, u)
    day = ca.Function("day", [x, u], [x + (k1 + 2 * k2 + 2 * k3 + k4) / 6])

    policy = ca.MX.sym("policy", groups, weeks)
    start = np.repeat([0.9999, 0, 0.0001], groups)
    states = day.mapaccum(7 * weeks)(start, policy[:, np.repeat(np.arange(weeks), 7).tolist()])
    occupied = ca.DM(in_hospital * people).T @ states[2 * groups :, :]
    cost = 7 * ca.sum2(ca.DM(people / people.sum()).T @ policy**2)
    options = {"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory", "tol": 1e-3}
    nlp = {"x": ca.vec(policy), "f": cost, "g": ca.log(occupied / beds).T}
    solver = ca.nlpsol("plan", "ipopt", nlp, {"print_time": False, "ipopt": options})
    found = solver(x0=0.3, lbx=0, ubx=0.6, ubg=0)
    return found["x"].full().reshape(weeks, groups)
