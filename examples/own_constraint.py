"""What does it cost to promise that, from week eight on, measures will only ever be eased?

Transmission rises in winter, so the best plan would tighten then. No study key states the promise, so it is added to
the Pyomo model. The answer is still simulated afresh and checked against the cap.

    python examples/own_constraint.py
"""

from itertools import pairwise

import pyomo.environ as pyo

import epicontrol as ec

WEEKS = range(0, 210, 7)
PROMISE = 56

seasonal = "0.45 * (1 + 0.35 * sin(2 * pi * (t - 90) / 180))"
model = ec.Model(use="seir", parameters={"N": 1e6, "I0": 500, "beta": seasonal})
problem = ec.Control(model, horizon=210, step=7, minimize="integral(u**2)", subject_to=["I <= 15000"])


def never_tighten(m: pyo.ConcreteModel) -> None:
    m.promise = pyo.ConstraintList()
    for week, following in pairwise(day for day in WEEKS if day >= PROMISE):
        m.promise.add(m.u[following] <= m.u[week])


free = ec.solve(problem)
plan = ec.solve(problem, ec.Collocation(backend="pyomo"), extend=never_tighten)
print(f"Keeping the promise costs {plan.objective:.2f}, against {free.objective:.2f} without it.")

if __name__ == "__main__":
    plan.plot().savefig("own_constraint.svg")
