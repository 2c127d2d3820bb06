"""SEIR by age and region in CasADi, with whole matrices: daily RK4 steps, the limit as a logarithm, and L-BFGS."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from peers.opti import QUIET

BETA, SIGMA, GAMMA, MOST, WEEKS = 0.022, 0.2, 0.2, 0.6, 26


class Country(NamedTuple):
    """`people` are (ages, regions). `seeded` is the share of each region that is infectious at first."""

    ages: list[str]
    regions: list[str]
    people: np.ndarray
    contacts: np.ndarray
    travel: np.ndarray
    in_hospital: np.ndarray
    seeded: np.ndarray

    @property
    def start(self) -> np.ndarray:
        """The shares in S, E and I: (3, ages, regions)."""
        infectious = self.seeded + 0 * self.people
        return np.array([1 - infectious, 0 * infectious, infectious])


def plan(c: Country, per: str | None, beds_per_head: float, seconds: float) -> np.ndarray | None:
    """The policy (weeks, controls), or None if it is not found in so many seconds. Matrices are regions × ages."""
    (ages, regions), people = c.people.shape, ca.DM(c.people.T / c.people.sum())
    x, u = ca.MX.sym("x", regions, 3 * ages), ca.MX.sym("u", {None: 1, "region": regions}.get(per, regions * ages))
    level = ca.reshape(u, regions, ages) if per == "stratum" else ca.repmat(u, regions // u.numel(), ages)

    def slope(x: Any) -> Any:
        s, e, i = ca.horzsplit(x, ages)
        infection = BETA * (1 - level) * s * (ca.DM(c.travel) @ ((1 - level) * i) @ ca.DM(c.contacts.T))
        return ca.horzcat(-infection, infection - SIGMA * e, SIGMA * e - GAMMA * i)

    k = [slope(x)]
    for share in (0.5, 0.5, 1):
        k.append(slope(x + share * k[-1]))
    later = x + (k[0] + 2 * k[1] + 2 * k[2] + k[3]) / 6
    beds = ca.dot(later[:, 2 * ages :], people * ca.DM(np.tile(c.in_hospital, (regions, 1))))
    step = ca.Function("step", [x, u], [later, ca.log(beds / beds_per_head)])
    cost = ca.Function("cost", [u], [7 * ca.dot(level**2, people)]).map(WEEKS)
    policy = ca.MX.sym("policy", u.numel(), WEEKS)
    loads = step.mapaccum(7 * WEEKS)(np.hstack(c.start.swapaxes(1, 2)), policy[:, np.arange(WEEKS).repeat(7).tolist()])[
        1
    ]
    options = QUIET | {"hessian_approximation": "limited-memory", "tol": 1e-3, "max_cpu_time": seconds}
    nlp = {"x": ca.vec(policy), "f": ca.sum2(cost(policy)), "g": loads.T}
    solver = ca.nlpsol("plan", "ipopt", nlp, {"print_time": False, "ipopt": options})
    found = solver(x0=MOST / 2, lbx=0, ubx=MOST, ubg=0)["x"].full().reshape(WEEKS, -1)
    return found if solver.stats()["success"] else None
