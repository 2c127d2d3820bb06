"""Shared models, and references that owe nothing to epicontrol."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.cli import app

ROOT = Path(__file__).parents[1]
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
FLU = pd.DataFrame({"date": pd.date_range("1978-01-22", periods=14), "in_bed": IN_BED})
ESTIMATE = {"beta": (0, 5), "gamma": (0, 2), "I0": (0.1, 20)}

ROUTES = [
    pytest.param({"name": name, "backend": backend, "solver": solver}, id=f"{name}-{backend}-{solver}")
    for name, backend in [("collocation", "casadi"), ("collocation", "pyomo"), ("shooting", "casadi")]
    for solver in ("ipopt", "cyipopt")
]
TRANSCRIPTIONS = ROUTES[::2]


def available(method):
    if method["solver"] == "cyipopt":
        pytest.importorskip("cyipopt", reason="needs cyipopt; scripts/install-cyipopt builds it")
    return method


def sir(**keys):
    """The boarding school's model near its fitted values. Tables in `keys` merge into it."""
    values = {"N": 763, "I0": 2, "beta": 1.8, "gamma": 0.45, **keys.pop("parameters", {})}
    return ec.Model(use="sir", parameters=values, **keys)


def flu_fit(model=None, **keys):
    keys = {"observe": {"in_bed": "I"}, "estimate": ESTIMATE, **keys}
    return ec.Fit(model or sir(parameters={"I0": 3, "beta": 1.5, "gamma": 0.5}), keys.pop("data", FLU), **keys)


def capped(model=None, **keys):
    goals = {"minimize": "integral(u**2)", "subject_to": ["I <= 100"]}
    return ec.Control(model or sir(), **{"horizon": 40, "step": 1, **goals, **keys})


def scipy_sir(times, beta=1.8, gamma=0.45, I0=2, N=763, policy=((0, 0),), start=0):
    """S, I and R at `times`, under a policy of (time, u) rows."""

    def rates(_, x, u):
        infection = beta * (1 - u) * x[0] * x[1] / N
        return [-infection, infection - gamma * x[1], gamma * x[1]]

    times, state = np.asarray(times, dtype=float), [N - I0, I0, 0]
    found = np.empty((3, len(times)))
    for (a, b), (_, u) in zip(pairwise([start, *(t for t, _ in policy[1:]), times[-1]]), policy, strict=True):
        run = solve_ivp(rates, (a, b), state, "DOP853", dense_output=True, args=(u,), rtol=1e-11, atol=1e-14)
        if (inside := (times >= a) & (times <= b)).any():
            found[:, inside] = run.sol(times[inside])
        state = run.y[:, -1]
    return found


def replay(plan, horizon=40, **values):
    """Dense times, and S, I and R under a plan's policy by SciPy."""
    times = np.linspace(0, horizon, 8001)
    return times, *scipy_sir(times, policy=plan.policy[["time", "u"]].to_numpy(), **values)


def warned(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def cli(*args):
    return CliRunner().invoke(app, [str(arg) for arg in args], catch_exceptions=False)


class StudyFile:
    path, data, out = Path("study.toml"), Path("flu.csv"), Path("results")

    def __init__(self):
        assert cli("init").exit_code == 0

    def edit(self, old, new):
        text = self.path.read_text(encoding="utf-8")
        assert old in text
        self.path.write_text(text.replace(old, new), encoding="utf-8")
        return self

    def without(self, table):
        blocks = self.path.read_text(encoding="utf-8").split("\n\n")
        self.path.write_text("\n\n".join(b for b in blocks if not b.startswith(table)) + "\n", encoding="utf-8")
        return self

    def run(self, *flags):
        return cli("run", self.path, "--out", self.out, *flags)

    @property
    def result(self):
        return json.loads((self.out / "result.json").read_text(encoding="utf-8"))

    @property
    def page(self):
        return (self.out / "report.html").read_text(encoding="utf-8")

    def snapshot(self):
        return {path.name: path.read_bytes() for path in self.out.iterdir()}
