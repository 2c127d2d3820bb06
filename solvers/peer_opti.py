"""The problem of seir-cap.toml as an expert writes it in CasADi: Opti, a loop of RK4 steps, in fractions."""

import casadi as ca
import numpy as np


def solve() -> np.ndarray:
    """The daily policy."""
    days, beta, sigma, gamma, seed, cap = 365, 0.5, 0.2, 0.2, 1000 / 60e6, 300_000 / 60e6
    x, u = ca.SX.sym("x", 3), ca.SX.sym("u")
    infection = beta * (1 - u) * x[0] * x[2]
    f = ca.Function("f", [x, u], [ca.vertcat(-infection, infection - sigma * x[1], sigma * x[1] - gamma * x[2])])
    k1 = f(x, u)
    k2 = f(x + k1 / 2, u)
    k3 = f(x + k2 / 2, u)
    k4 = f(x + k3, u)
    step = ca.Function("step", [x, u], [x + (k1 + 2 * k2 + 2 * k3 + k4) / 6])

    opti, start = ca.Opti(), [1 - seed, 0, seed]
    states, policy = opti.variable(3, days + 1), opti.variable(days)
    opti.subject_to(states[:, 0] == start)
    for day in range(days):
        opti.subject_to(states[:, day + 1] == step(states[:, day], policy[day]))
    opti.subject_to(opti.bounded(0, policy, 0.8))
    opti.subject_to(ca.vec(states[:, 1:]) >= 0)
    opti.subject_to(states[2, :] <= cap)
    opti.minimize(ca.sumsqr(policy))
    opti.set_initial(states, np.tile(start, (days + 1, 1)).T)
    opti.set_initial(policy, 0.5)
    opti.solver("ipopt", {"expand": True, "print_time": False}, {"print_level": 0, "sb": "yes"})
    return opti.solve().value(policy)
