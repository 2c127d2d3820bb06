"""rockit, as its examples teach: multiple shooting with RK4 steps."""

import casadi as ca
import numpy as np
from rockit import FreeTime, MultipleShooting, Ocp

from peers.models import Fit, Plan, Quickest, Rates
from peers.opti import OPTIONS, QUIET, first_run


def plan(p: Plan) -> np.ndarray:
    ocp = Ocp(T=p.horizon)
    x, u = ocp.state(len(p.start)), ocp.control(p.controls)
    ocp.set_der(x, ca.vertcat(*p.slope(ca.vertsplit(x), ca.vertsplit(u))))
    ocp.add_objective(ocp.integral(p.cost(ca.vertsplit(x), ca.vertsplit(u))))
    ocp.subject_to(ocp.at_t0(x) == p.start)
    ocp.subject_to(p.lower <= (u <= p.upper))
    ocp.subject_to(x >= 0, include_first=False)
    for load in p.loads(ca.vertsplit(x)):
        ocp.subject_to(load <= 1, grid="integrator")
    ocp.set_initial(x, ca.DM(p.start))
    ocp.set_initial(u, p.guess)
    ocp.method(MultipleShooting(N=p.steps, M=p.parts, intg="rk"))
    ocp.solver("ipopt", OPTIONS | {"ipopt": QUIET})
    return np.reshape(ocp.solve().sample(u, grid="control")[1][:-1], (p.steps, p.controls))


def quickest(p: Quickest) -> np.ndarray:
    ocp = Ocp(T=FreeTime(p.guess))
    x, u = ocp.state(len(p.start)), ocp.control()
    ocp.set_der(x, ca.vertcat(*p.slope(x, u)))
    ocp.add_objective(ocp.T)
    ocp.subject_to(ocp.at_t0(x) == p.start)
    ocp.subject_to((u <= p.upper) >= 0)
    ocp.subject_to(ca.Opti.bounded(p.horizon[0], ocp.T, p.horizon[1]))
    ocp.subject_to(x >= 0, include_first=False)
    ocp.subject_to(ocp.at_tf(p.left(x)) <= 1)
    ocp.set_initial(x, first_run(p))
    ocp.set_initial(u, p.upper / 2)
    ocp.method(MultipleShooting(N=p.steps, intg="rk"))
    ocp.solver("ipopt", OPTIONS | {"ipopt": QUIET})
    found = ocp.solve()
    return np.column_stack([found.sample(u, grid="control")[1][:-1], np.full(p.steps, found.value(ocp.T))])


def fit(p: Fit) -> np.ndarray:
    days, start = len(p.counts) - 1, p.start(p.guess)
    ocp = Ocp(T=days)
    x, q, count = ocp.state(len(start)), ocp.variable(len(p.guess)), ocp.parameter(grid="control", include_last=True)
    ocp.set_der(x, ca.vertcat(*p.slope(x, q)))
    ocp.set_value(count, p.counts)
    ocp.add_objective(ocp.sum((p.seen(x) - count) ** 2, include_last=True))
    ocp.subject_to(ocp.at_t0(x) == ca.vertcat(*p.start(q)))
    ocp.subject_to(ca.DM(p.bounds)[:, 0] <= (q <= ca.DM(p.bounds)[:, 1]))
    ocp.set_initial(x, ca.DM(start))
    ocp.set_initial(q, ca.DM(p.guess))
    ocp.method(MultipleShooting(N=days, M=4, intg="rk"))
    ocp.solver("ipopt", OPTIONS | {"ipopt": QUIET})
    return ocp.solve().value(q)


def rates(p: Rates) -> np.ndarray:
    days = len(p.counts) - 1
    ocp = Ocp(T=days)
    x, u = ocp.state(p.states.shape[1]), ocp.control(p.guess.shape[1], order=1)
    row = ocp.parameter(p.counts.shape[1], grid="control", include_last=True)
    ocp.set_der(x, ca.vertcat(*p.slope(ca.vertsplit(x), u)))
    ocp.set_value(row, p.counts.T)
    ocp.add_objective(ocp.sum(ca.sumsqr(ca.vertcat(*p.errors(x, row))) / 2, include_last=True))
    ocp.add_objective(ocp.sum(p.smoothness / 2 * ca.sumsqr(ocp.der(u))))
    ocp.subject_to(ocp.at_t0(x) == p.states[0])
    ocp.subject_to((u <= 1) >= 0)
    ocp.subject_to(x[1:] >= 0)
    ocp.subject_to(x[0] >= p.floor)
    ocp.set_initial(x, p.states.T)
    ocp.set_initial(u, p.guess.T)
    ocp.method(MultipleShooting(N=days, M=2, intg="rk"))
    ocp.solver("ipopt", OPTIONS | {"ipopt": QUIET | {"mu_strategy": "adaptive"}})
    return ocp.solve().sample(u, grid="control")[1]
