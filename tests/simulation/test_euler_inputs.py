"""An input may jump inside an Euler step. Every method then reads it at the step's start, as a simulation does."""

import pandas as pd
import pytest
from support import capped, sir

import epicontrol as ec


def model(jump, **parameters):
    beta = {"steps": [[0, 1.8], [jump, 0.9]]}
    return sir(parameters={"beta": beta, **parameters}, dynamics={"euler": 0.5})


@pytest.mark.slow
@pytest.mark.parametrize("method", ["collocation", {"backend": "pyomo"}, ec.Shooting(kind="single"), "sweep"], ids=str)
def test_a_plan_is_that_for_a_jump_at_the_next_step(method):
    goals = {"horizon": 10, "minimize": "integral(u**2 + I / 200)", "subject_to": []}
    inside, after = (ec.solve(capped(model(jump), **goals), method) for jump in (2.1, 2.5))
    assert (inside.status, inside.objective) == ("optimal", pytest.approx(after.objective, rel=1e-6))


def test_a_fit_recovers_the_rate_behind_the_difference_equations():
    s, i, rows = 761, 2, []
    for k in range(20):
        infection = (1.8 if k / 2 < 2.1 else 0.9) * s * i / 763
        s, i = s - 0.5 * infection, i + 0.5 * (infection - 0.45 * i)
        rows.append([(k + 1) / 2, i])
    data = pd.DataFrame(rows, columns=["day", "ill"])
    fit = ec.solve(
        ec.Fit(model(2.1, gamma=0.3).replace(start=0), data, observe={"ill": "I"}, estimate={"gamma": (0, 2)})
    )
    assert (fit.status, fit.parameters["gamma"]) == ("optimal", pytest.approx(0.45, rel=1e-5))
