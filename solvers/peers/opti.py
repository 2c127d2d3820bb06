"""CasADi's Opti, as its examples teach: a loop of RK4 steps with the states as unknowns, or Radau collocation."""

from typing import Any

import casadi as ca
import numpy as np

from peers.models import Fit, Formula, Plan, Quickest, Rates

QUIET = {"print_level": 0, "sb": "yes"}
OPTIONS = {"expand": True, "print_time": False, "detect_simple_bounds": True}

ca.has_nlpsol("ipopt")  # Loads the library, which is no part of a solve.


def rk4(slope: Formula, cost: Formula, states: int, inputs: int, h: float) -> Any:
    """From x and u to the next x, and the cost on the way."""
    x, u = ca.SX.sym("x", states), ca.SX.sym("u", inputs)
    parts = ca.vertsplit(x), ca.vertsplit(u)
    f = ca.Function("f", [x, u], [ca.vertcat(*slope(*parts)), cost(*parts)])
    k1, c1 = f(x, u)
    k2, c2 = f(x + h / 2 * k1, u)
    k3, c3 = f(x + h / 2 * k2, u)
    k4, c4 = f(x + h * k3, u)
    return ca.Function("step", [x, u], [x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), h / 6 * (c1 + 2 * c2 + 2 * c3 + c4)])


def plan(p: Plan) -> np.ndarray:
    step, count = rk4(p.slope, p.cost, len(p.start), p.controls, p.step / p.parts), p.steps * p.parts
    opti, total = ca.Opti(), 0
    x, u = opti.variable(len(p.start), count + 1), opti.variable(p.controls, p.steps)
    opti.subject_to(x[:, 0] == p.start)
    for k in range(count):
        after, cost = step(x[:, k], u[:, k // p.parts])
        opti.subject_to(x[:, k + 1] == after)
        total += cost
    opti.subject_to(opti.bounded(p.lower, ca.vec(u), p.upper))
    opti.subject_to(ca.vec(x[:, 1:]) >= 0)
    for load in p.loads(ca.vertsplit(x)):
        opti.subject_to(load <= 1)
    opti.minimize(total)
    opti.set_initial(x, np.tile(p.start, (count + 1, 1)).T)
    opti.set_initial(u, p.guess)
    opti.solver("ipopt", OPTIONS, QUIET)
    return np.reshape(opti.solve().value(u), (p.controls, p.steps)).T


def first_run(p: Quickest) -> Any:
    """The states under a middling control, up to the guessed end."""
    step = rk4(p.slope, lambda x, u: 0, len(p.start), 1, p.guess / p.steps)
    return ca.horzcat(ca.DM(p.start), step.mapaccum(p.steps)(p.start, p.upper / 2)[0])


def quickest(p: Quickest) -> np.ndarray:
    step = rk4(lambda x, u: [u[1] * own for own in p.slope(x, u)], lambda x, u: 0, len(p.start), 2, 1 / p.steps)
    opti = ca.Opti()
    x, u, end = opti.variable(len(p.start), p.steps + 1), opti.variable(p.steps), opti.variable()
    opti.subject_to(x[:, 0] == p.start)
    for k in range(p.steps):
        opti.subject_to(x[:, k + 1] == step(x[:, k], ca.vertcat(u[k], end))[0])
    opti.subject_to(opti.bounded(0, u, p.upper))
    opti.subject_to(opti.bounded(p.horizon[0], end, p.horizon[1]))
    opti.subject_to(ca.vec(x[:, 1:]) >= 0)
    opti.subject_to(p.left(x[:, -1]) <= 1)
    opti.minimize(end)
    opti.set_initial(x, first_run(p))
    opti.set_initial(u, p.upper / 2)
    opti.set_initial(end, p.guess)
    opti.solver("ipopt", OPTIONS, QUIET)
    found = opti.solve()
    return np.column_stack([found.value(u), np.full(p.steps, found.value(end))])


def fit(p: Fit) -> np.ndarray:
    opti, states, parts = ca.Opti(), len(p.start(p.guess)), 4
    step = rk4(p.slope, lambda x, q: 0, states, len(p.guess), 1 / parts)
    x, q = opti.variable(states, parts * (len(p.counts) - 1) + 1), opti.variable(len(p.guess))
    opti.subject_to(x[:, 0] == ca.vertcat(*p.start(q)))
    for k in range(x.shape[1] - 1):
        opti.subject_to(x[:, k + 1] == step(x[:, k], q)[0])
    opti.subject_to(opti.bounded(ca.DM(p.bounds)[:, 0], q, ca.DM(p.bounds)[:, 1]))
    opti.minimize(ca.sumsqr(p.seen(ca.vertsplit(x[:, ::parts])).T - p.counts))
    opti.set_initial(x, np.tile(p.start(p.guess), (x.shape[1], 1)).T)
    opti.set_initial(q, p.guess)
    opti.solver("ipopt", OPTIONS, QUIET)
    return opti.solve().value(q)


def rates(p: Rates) -> np.ndarray:
    (rows, n), m, points = p.states.shape, p.guess.shape[1], ca.collocation_points(3, "radau")
    x, inner, ends = ca.SX.sym("x", n), ca.SX.sym("z", n, 3), ca.SX.sym("u", m, 2)
    f = [p.slope(ca.vertsplit(inner[:, j]), ends @ ca.DM([1 - c, c])) for j, c in enumerate(points)]
    gaps = ca.horzcat(x, inner) @ ca.collocation_coeff(points)[0] - ca.blockcat(f).T
    defects = ca.Function("defects", [x, inner, ends[:, 0], ends[:, 1]], [gaps])
    opti = ca.Opti()
    z, u = opti.variable(n, 3 * (rows - 1)), opti.variable(m, rows)
    nodes = ca.horzcat(p.states[0], z[:, 2::3])
    opti.subject_to(ca.vec(defects.map(rows - 1)(nodes[:, :-1], z, u[:, :-1], u[:, 1:])) == 0)
    opti.subject_to(opti.bounded(0, ca.vec(u), 1))
    opti.subject_to(ca.vec(z[1:, :]) >= 0)
    opti.subject_to(z[0, :] >= p.floor)
    errors = ca.vertcat(*p.errors(ca.vertsplit(nodes), ca.vertsplit(ca.DM(p.counts.T))))
    opti.minimize(ca.sumsqr(errors) / 2 + p.smoothness / 2 * ca.sumsqr(u[:, 1:] - u[:, :-1]))
    opti.set_initial(z, np.repeat(p.states[1:], 3, axis=0).T)
    opti.set_initial(u, p.guess.T)
    opti.solver("ipopt", OPTIONS, QUIET | {"mu_strategy": "adaptive"})
    return opti.solve().value(u).T
