"""Solves a Sensitivity."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from epicontrol.analysis import indices
from epicontrol.analysis.batches import Drawn, outcomes_in, r0_in
from epicontrol.analysis.elasticity import outcome_gradients
from epicontrol.errors import SolveError
from epicontrol.language.wording import counted, few, figure, listed
from epicontrol.model.r0_variation import r0_gradient
from epicontrol.model.reproduction import reproduction_number
from epicontrol.problems.analysis_results import INDEX_NAMES, SensitivityResult
from epicontrol.problems.sensitivity import R0, Sensitivity
from epicontrol.simulation.cases import variables_of

log = logging.getLogger("epicontrol")

WIDE = 0.3
"""An interval of Sobol's index that is wider than this draws a warning."""
UNSETTLED = "The outcomes still moved when the steps were halved, so read the indices as rough. Look for a sudden jump."


class _Found(NamedTuple):
    """Each quantity's value, in the order of the `columns`' rows."""

    values: dict[str, float]
    columns: indices.Columns
    warnings: list[str]


def sensitivity(problem: Sensitivity, seed: int) -> SensitivityResult:
    log.info("Finding the sensitivity to each parameter")
    try:
        values, columns, warnings = _local(problem) if problem.method == "elasticity" else _sampled(problem, seed)
    except SolveError as error:
        return SensitivityResult(problem=problem, status="failed", message=str(error))
    ranked, parameters = "total" if problem.method == "sobol" else "index", list(problem.varied().symbols)
    found = {}
    for name in problem.quantities:
        row = list(values).index(name)
        order = np.argsort(-np.abs(columns[ranked][row]).round(9), kind="stable")
        found[name] = {parameters[at]: {key: float(own[row, at]) + 0.0 for key, own in columns.items()} for at in order}
    rows = [{"of": name, "parameter": key, **numbers} for name, own in found.items() for key, numbers in own.items()]
    if problem.model.stochastic and problem.varied().outcomes:
        warnings.append("The indices are those of the model's mean equations, and leave out its chance events.")
    return SensitivityResult(
        problem=problem,
        status="solved",
        message=_headline(problem, found),
        warnings=tuple(warnings),
        values={name: values[name] for name in found},
        indices=found,
        tables={"sensitivity": pd.DataFrame(rows).drop(columns=["total_lower", "total_upper"], errors="ignore")},
    )


def _local(problem: Sensitivity) -> _Found:
    varied, warnings = problem.varied(), []
    structure, names = varied.structure, list(varied.symbols.values())
    values, slopes = dict[str, float](), list[np.ndarray]()
    if problem.of_r0:
        values[R0] = reproduction_number(structure)[0]
        slopes.append(r0_gradient(structure, names))
    if varied.outcomes:
        own, gradients, settled = outcome_gradients(structure, varied.outcomes, names, problem.simulate.horizon)
        values |= zip(varied.outcomes, own.tolist(), strict=True)
        slopes.extend(gradients)
        warnings += [] if settled else [UNSETTLED]
    with np.errstate(all="ignore"):
        index = np.array(slopes) * [structure.system.constants[n] for n in names] / np.c_[list(values.values())]
    index = np.where(np.isfinite(index), index, np.nan).round(12)
    for (name, value), row in zip(values.items(), index, strict=True):
        if np.isnan(row).any():
            blank = few(parameter for parameter, own in zip(varied.symbols, row, strict=True) if np.isnan(own))
            why = f"has no derivative by {blank} here" if value and np.isfinite(value) else f"is {figure(value)}"
            warnings.append(f'{name} {why}, so that elasticity is blank. Try other values, or method = "prcc".')
    if varied.left_out:
        warnings.append(f"There is no elasticity for {few(varied.left_out)}, on which a delay or a step's time rests.")
    return _Found(values, {"index": index, "lower": index, "upper": index}, warnings)


def _sampled(problem: Sensitivity, seed: int) -> _Found:
    varied, random = problem.varied(), np.random.default_rng([seed, 9])
    variables = variables_of(problem.model.uncertain, cut=False)
    design = indices.saltelli if problem.method == "sobol" else indices.latin_hypercube
    shares = design(len(variables), problem.points, random)
    drawn = {name: own.value(own.at_share(row)) for (name, own), row in zip(variables.items(), shares, strict=True)}
    found, warnings = {R0: r0_in(varied.structure, drawn)} if problem.of_r0 else {}, list(_signs(problem, drawn))
    if varied.outcomes:
        rows, settled = outcomes_in(varied.structure, varied.outcomes, problem.simulate.horizon, drawn)
        found |= zip(varied.outcomes, rows, strict=True)
        warnings += [] if settled else [UNSETTLED]
    for name, row in found.items():
        if len(bad := np.flatnonzero(~np.isfinite(row))):
            case = few((f"{parameter} = {figure(own[bad[0]])}" for parameter, own in drawn.items()), 8)
            raise SolveError(
                f"{name} is not a finite number in {len(bad):,} of {len(row):,} runs, such as with {case}. "
                "Narrow the distributions, or make them lognormal."
            )
        if np.ptp(row) <= 1e-9 * np.abs(row).max():
            found[name] = np.full(len(row), row[0])  # Rounding errors would otherwise be ranked.
            warnings.append(f"{name} is the same in every run, so no uncertain parameter bears on it.")
    y = np.array(list(found.values()))
    columns = indices.sobol(y, len(variables), random) if problem.method == "sobol" else indices.prcc(shares, y)
    if "total" in columns and (columns["total_upper"] - columns["total_lower"]).max() > WIDE:
        warnings.append(f"Some of Sobol's indices are known only roughly. Try samples = {4 * problem.points}.")
    return _Found({name: float(own.mean()) for name, own in found.items()}, columns, warnings)


def _signs(problem: Sensitivity, drawn: Drawn) -> Iterator[str]:
    for name, own in problem.model.uncertain.items():
        if own.normal and own.normal[0] > 0 and (count := int((drawn[name] < 0).sum())):
            yield f"{name} is below zero in {counted(count, 'run')}. If it cannot be, make it lognormal."


def _headline(problem: Sensitivity, found: dict[str, dict[str, dict[str, float]]]) -> str:
    """The strongest parameters for each of the first few quantities, but for those whose interval holds 0."""
    over = f" over {counted(problem.runs, 'run')}" if problem.runs > 1 else ""
    keys = ("total", "total_lower", "total_upper") if problem.method == "sobol" else ("index", "lower", "upper")
    clauses = []
    for name, own in found.items():
        rows = {parameter: [row[key] for key in keys] for parameter, row in own.items()}
        clear = {parameter: index for parameter, (index, lower, upper) in rows.items() if lower * upper > 0}
        if strong := [f"{parameter} ({index:.2f})" for parameter, index in clear.items() if abs(index) >= 0.005]:
            clauses.append(f"{name} depends most on {listed(strong[:3])}")
    return f"By {INDEX_NAMES[problem.method]}{over}, {'; '.join(clauses[:3]) or 'no parameter shows an effect'}."
