"""Shared models, and references that owe nothing to epicontrol."""

import json
import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import epicontrol as ec
from epicontrol.cli import app
from epicontrol.study.file import read_groups

ROOT = Path(__file__).parents[1]
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
FLU = pd.DataFrame({"date": pd.date_range("1978-01-22", periods=14), "in_bed": IN_BED})
ESTIMATE = {"beta": (0, 5), "gamma": (0, 2), "I0": (0.1, 20)}
QUICK_FIT = '[fit]\nobserve = { in_bed = { value = "I", noise = "poisson" } }\nestimate = { beta = [0, 5] }\n'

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


def by_stratum(table, strata):
    """The numbers that a model with these strata takes from a parameter's table."""
    return ec.Model(strata=strata, compartments={"S": 1}, parameters={"x": table}, flows={"S ->": "S"}).parameters["x"]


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

    @property
    def files(self):
        """The text of every file but the kept pieces, with no timings."""
        found = {path.relative_to(self.out).as_posix(): path for path in self.out.rglob("*") if path.is_file()}
        texts = {name: path.read_text(encoding="utf-8") for name, path in found.items() if ".pieces/" not in name}
        return {name: re.sub(r'"seconds": .*', "", text) for name, text in texts.items()}

    def snapshot(self):
        return {path.name: path.read_bytes() for path in self.out.iterdir()}


def albi(q=1, kappa=1e-3, until=2, **keys):
    """Test 1 of Albi, Pareschi and Zanella, in their unit of 100 days."""
    model = ec.Model(
        compartments={"S": 1 - 3.68e-6, "I": 3.68e-6, "R": 0},
        parameters={"beta": 25, "gamma": 10},
        controls={"u": [0, "beta"]},
        flows={"S -> I": "(beta - u) * S * I", "I -> R": "gamma * I"},
    )
    goal = {"minimize": f"integral(I**{q} / {q} + {kappa} / 2 * u**2)", "policy": {"u": {"active": [0.5, until]}}}
    return ec.Control(model, **{"horizon": 3, "step": 0.01, **goal, **keys})


# q, κ and the window's end; by hand-written code, the law's peak and cost, the optimum, and the best look-ahead's.
ALBI = [
    (1, 1e-2, 1, 0.1327, 0.1711, 0.089137, 0.08916),
    (1, 1e-2, 2, 0.1249, 0.1905, 0.089114, 0.08914),
    (1, 1e-3, 1, 0.1983, 0.1295, 0.087938, 0.08817),
    (1, 1e-3, 2, 0.1177, 0.2080, 0.087412, 0.08788),
    (1, 1e-4, 1, 0.2251, 0.09729, 0.081355, 0.08527),
    (1, 1e-4, 2, 0.2162, 0.1061, 0.04544, 0.07739),
    (2, 1e-2, 1, 0.2108, 0.01001, 0.0068256, 0.006832),
    (2, 1e-2, 2, 0.2108, 0.01006, 0.0068255, 0.006832),
    (2, 1e-3, 1, 0.1211, 0.01394, 0.0065353, 0.006578),
    (2, 1e-3, 2, 0.1186, 0.01539, 0.0065323, 0.006576),
    (2, 1e-4, 1, 0.1594, 0.007112, 0.0048564, 0.004863),
    (2, 1e-4, 2, 0.0395, 0.008129, 0.0045872, 0.004635),
]


def read_study(path):
    (study,) = read_groups(path).values()
    return study
