"""Figures that are read off runs and never optimised: a problem's named `outcomes`, and each flow's total."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from epicontrol.language.expression.evaluate import numeric, rewrite
from epicontrol.language.expression.parse import OVER_TIME
from epicontrol.language.expression.tree import Call, Expr, Name, call
from epicontrol.model.structure import Structure
from epicontrol.problems.description import Description, SoftLimit
from epicontrol.simulation.ensemble import Runs
from epicontrol.simulation.run import Run
from epicontrol.solving.check import Checker, Outcome, summit

ENDS = (0.025, 0.975)
"""Of every interval that a result gives."""


def integrals(rows: np.ndarray, times: np.ndarray, euler: bool) -> np.ndarray:
    """Of each of `rows` (cases, samples), by the trapezoid rule less its error. A time that is repeated is a jump."""
    gaps = np.diff(times)
    if euler:
        return np.asarray(rows[:, :-1] @ gaps)
    smooth = (gaps[1:] > 0) & (gaps[:-1] > 0)
    slopes = np.diff(rows) / np.where(gaps > 0, gaps, np.inf)
    shares = gaps**3 / 12 / np.convolve(smooth, [1, 1]).clip(1) if len(smooth) else gaps
    weights = smooth * (shares[1:] + shares[:-1]) * 2 / (gaps[1:] + gaps[:-1]).clip(1e-300)
    return np.asarray((rows[:, 1:] + rows[:, :-1]) @ gaps / 2 - np.diff(slopes) @ weights)


def in_each_case(expr: Expr, runs: Runs, euler: bool) -> np.ndarray:
    """Arithmetic on `integral`, `final`, `peak` and `time_of_peak`."""
    values: dict[str, Any] = {name: own[..., -1] if np.ndim(own) else own for name, own in runs.values.items()}
    clock, everywhere = Run(runs.times, runs.side, {}, []), np.arange(len(runs.times))

    def summed_up(node: Expr) -> Expr | None:
        if not isinstance(node, Call) or node.op not in OVER_TIME:
            return None
        rows = runs.of(node.args[0])
        if node.op in ("integral", "final"):
            found = integrals(rows, runs.times, euler) if node.op == "integral" else rows[:, -1]
        else:
            found = np.array(
                [summit(clock, row, everywhere, not (euler or runs.jumping))[node.op == "peak"] for row in rows]
            )
        values[name := f"outcome({len(values)})"] = found
        return Name(name)

    with np.errstate(all="ignore"):
        return np.broadcast_to(numeric(rewrite(expr, summed_up), values), len(runs.cases))


def flow_totals(structure: Structure) -> dict[str, Expr]:
    """The outcome that counts each declared flow, over all strata, by its name or else its arrow."""
    rates: dict[str, list[Expr]] = {}
    for flow, rate in structure.equations.rates.items():
        name, source, target = flow.kind
        rates.setdefault(name or f"{source} -> {target}".strip(), []).append(rate)
    return {label: Call("integral", (call("+", *own),)) for label, own in rates.items()}


def means_of(exprs: Mapping[str, Expr], runs: Runs, euler: bool) -> dict[str, float]:
    return {name: float(runs.cases.weights @ in_each_case(expr, runs, euler)) for name, expr in exprs.items()}


def totals_and_named(structure: Structure, named: Mapping[str, Expr], runs: Runs) -> dict[str, dict[str, float]]:
    """Their part of a result's `outcomes`."""
    euler = bool(structure.system.euler)
    found = {"flows": means_of(flow_totals(structure), runs, euler)}
    return found | ({"named": means_of(named, runs, euler)} if named else {})


def undefined(outcomes: Mapping[str, Any] | None) -> Iterator[str]:
    """A warning for each named outcome that is no finite number."""
    for name, value in (outcomes or {}).get("named", {}).items():
        if not np.isfinite(value):
            yield f"The outcome {name} is not a finite number. Look for a log, root or division at zero."


def interval(values: np.ndarray, estimate: float) -> tuple[float, float]:
    """The central 95% of equally likely `values`, stretched to the `estimate` if that lies outside, as on a bound."""
    if not len(known := values[~np.isnan(values)]):
        return np.nan, np.nan
    lower, upper = np.quantile(known, ENDS, method="nearest")
    return float(min(lower, estimate)), float(max(upper, estimate))


def outcomes_table(
    values: Mapping[str, float], drawn: Mapping[str, np.ndarray], baseline: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """`drawn` holds each outcome in equally likely cases. Where nothing is uncertain, its interval is one point."""
    rows = [(name, value, *interval(drawn.get(name, np.array([value])), value)) for name, value in values.items()]
    table = pd.DataFrame(rows, columns=["name", "value", "lower", "upper"])
    return table if baseline is None else table.assign(baseline=[baseline.get(name, np.nan) for name in values])


def sampled_outcomes(exprs: Mapping[str, Expr], runs: Runs, euler: bool) -> dict[str, np.ndarray]:
    """Each outcome in equally likely cases, whatever the weights of those that were run."""
    return {name: runs.cases.sample(in_each_case(expr, runs, euler)) for name, expr in exprs.items()}


def soft_reading(description: Description, soft: SoftLimit, outcome: Outcome, runs: Runs | None) -> dict[str, Any]:
    """How a soft limit fares, with its `excess` and what that costs. Over many cases, it is read on their mean run."""
    reading = Checker(description).read(soft.limit, outcome.run)
    excess = float(runs.cases.weights @ runs.of(soft.excess)[:, -1] if runs else outcome.run.of(soft.excess)[-1])
    found = {"value": reading.value, "bound": reading.bound, "holds": reading.holds}
    return found | {"excess": excess, "cost": soft.penalty * excess}


def exact_interval(successes: int, trials: int) -> tuple[float, float]:
    """Clopper and Pearson's 95% interval for a chance."""
    lower = betaincinv(successes, trials - successes + 1, ENDS[0]) if successes else 0
    return float(lower), float(betaincinv(successes + 1, trials - successes, ENDS[1]) if successes < trials else 1)
