"""The SQP's quadratic programs, beside SciPy's SLSQP on the same one written out in full."""

import numpy as np
import pytest
from scipy.optimize import minimize

from epicontrol.nlp.single.lbfgs import Lbfgs, Qp


@pytest.mark.parametrize("seed", range(12))
def test_a_step_is_the_optimum_where_neighbouring_rows_are_nearly_alike(seed):
    random, count, times = np.random.default_rng(seed), 25, np.linspace(0, 1, 40 * (seed % 4))
    hessian = Lbfgs(random.uniform(1, 3, count))
    for step in random.normal(size=(2 * (seed % 3), count)):
        hessian.update(step, 2 * step + np.roll(step, 1) + np.roll(step, -1), np.ones(count))
    jacobian = np.exp(-(((times[:, None] - np.linspace(0, 1, count)) / 0.15) ** 2))
    values, gradient, box = 0.1 * np.sin(9 * times), random.normal(-0.5, 1, count), np.full(count, 0.4)
    qp = Qp(gradient, values, jacobian, -box, box, np.zeros(len(times)), 0.0)

    found = hessian.solve(qp, qp.multipliers, np.zeros(count))

    matrix = np.array([hessian.times(unit) for unit in np.eye(count)])
    best = minimize(
        lambda d: (gradient @ d + d @ matrix @ d / 2, gradient + matrix @ d),
        -box,
        jac=True,
        method="SLSQP",
        bounds=[(-0.4, 0.4)] * count,
        constraints=[{"type": "ineq", "fun": lambda d: -values - jacobian @ d, "jac": lambda _: -jacobian}],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert found.change == pytest.approx(best.x, abs=1e-5)
    assert gradient + matrix @ found.change + found.on_rows @ jacobian + found.on_bounds == pytest.approx(0, abs=1e-5)
    assert (found.on_rows >= 0).all()
