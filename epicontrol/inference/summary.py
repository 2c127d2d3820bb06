"""The draws and intervals of all that users quote from a fit: its estimates, R0, Rt, rates and flows."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from epicontrol.errors import Check, SolveError
from epicontrol.inference import posterior_of
from epicontrol.inference.outlook import Sampled, past_run, reported_rates, rt_name
from epicontrol.inference.posterior import POSTERIOR, Posterior
from epicontrol.language.clock import merge
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import TIME
from epicontrol.model.r0_variation import r0_in_draws
from epicontrol.model.reproduction import effective_numbers
from epicontrol.problems.bound import Fitted
from epicontrol.problems.results import FitResult, PosteriorSummary
from epicontrol.simulation.ensemble import Runs
from epicontrol.solving.outcomes import ENDS, flow_totals, in_each_case, interval, means_of

KEPT, OF_CONSTANTS = 1000, 4000
"""The draws that a result keeps; and those that give the intervals of a small fit of constants."""
MOST_NUMBERS = 10_000_000
BAND_ROWS, BAND_WORK = 60, 200_000
"""Rt's band is found at this many rows, from draws whose next-generation matrices have about this many entries."""


def summary_of(result: FitResult) -> PosteriorSummary:
    """If there is no posterior to be had, its check says why, and it holds no figure."""
    assert result.solution
    posterior = None
    try:
        posterior = posterior_of(result.solution)
        return _summary(result, posterior)
    except SolveError as error:
        return PosteriorSummary(posterior.diagnostics if posterior else {}, (Check(POSTERIOR, False, str(error)),))


def _summary(result: FitResult, posterior: Posterior) -> PosteriorSummary:
    fitted = posterior.fitted
    bound, description = fitted.bound, fitted.bound.without_data
    structure, rt = description.structure, rt_name(description)
    count = KEPT if description.rates or len(structure.carriers) > 6 else OF_CONSTANTS
    room = MOST_NUMBERS // (len(bound.rows_and_knots) * (len(description.system.states) + len(description.rates)))
    batches = 1 + count // max(room, 200)
    random, size = np.random.default_rng([fitted.seed, 1]), 2 * -(-count // (2 * batches))
    each = [dict(_quantities(result, fitted, posterior.paths(size, random), batches)) for _ in range(batches)]
    drawn = {key: np.concatenate([own[key] for own in each], axis=-1) for key in each[0]}

    draws = {bound.names[name]: drawn["constant", name] for name in bound.names}
    intervals = {name: interval(own, result.parameters[name]) for name, own in draws.items()}
    r0 = None if result.r0 is None else interval(drawn["number", "R0"], result.r0)
    last = None if result.rt is None else interval(drawn["number", rt], result.rt)
    if last:
        draws[rt] = drawn["number", rt]
    elif r0 and not description.rates:
        draws["R0 (computed)" if "R0" in draws else "R0"] = drawn["number", "R0"]
    bands = {name: np.quantile(own, ENDS, axis=1) for (kind, name), own in drawn.items() if kind == "rate"}
    if last:
        bands[rt] = _rt_band(result.tables["rates"][rt].to_numpy(), drawn["rows", rt], last)
    curves = {name: np.quantile(own, ENDS, axis=1) for (kind, name), own in drawn.items() if kind == "column"}
    if posterior.diagnostics.get("curvature", 0) > 1:
        curves = {}  # Such draws leave the ridge along which the estimates' effects on the rows cancel.
    totals = flow_totals(structure)
    run = past_run(bound, fitted.decisions, merge(bound.rows_and_knots, _between(fitted)))
    flows = {
        name: dict(
            zip(("value", "lower", "upper"), (value, *interval(drawn["flow", name] + value, value)), strict=True)
        )
        for name, value in means_of(totals, Runs.of_one(run), bool(description.system.euler)).items()
    }
    table = pd.DataFrame({name: own[:KEPT] for name, own in draws.items()})
    return PosteriorSummary(
        posterior.diagnostics, tuple(posterior.checks), table, intervals, r0, last, bands, flows, curves
    )


def _between(fitted: Fitted) -> np.ndarray:
    description = fitted.bound.without_data
    return np.linspace(description.start, description.end, 1000)


def _quantities(
    result: FitResult, fitted: Fitted, paths: Sampled, batches: int
) -> Iterator[tuple[tuple[str, str], np.ndarray]]:
    """Each by its kind and name, with the draws along its last axis. A flow's total is less the best fit's."""
    description, decisions, nodes = fitted.bound.without_data, fitted.decisions, paths.nodes
    structure, shape = description.structure, (len(nodes), paths.count)
    inputs = {name: steps.at(nodes)[:, None] for name, steps in description.system.inputs.items()}
    values = {
        name: np.broadcast_to(own, shape) for name, own in {TIME: nodes[:, None], **inputs, **paths.values}.items()
    }
    yield from ((("constant", name), values[name][-1]) for name in decisions.constants)
    if result.r0 is not None:
        system = replace(
            structure.system, constants=decisions.constants, inputs={**structure.system.inputs, **decisions.policy}
        )
        yield ("number", "R0"), r0_in_draws(structure, {n: values[n][0] for n in description.variables}, system)
    for name, expr in reported_rates(description).items():
        yield ("rate", name), np.broadcast_to(numeric(expr, values), shape)
    if result.rt is not None:
        rows, rt = _band_rows(len(nodes)), rt_name(description)
        few = int(np.clip(BAND_WORK / len(rows) / len(structure.carriers) ** 2, 40, 500)) // batches + 1
        yield ("number", rt), effective_numbers(structure, {name: own[-1] for name, own in values.items()}, paths.count)
        some = {name: own[rows, :few].ravel() for name, own in values.items()}
        yield ("rows", rt), effective_numbers(structure, some, len(some[TIME])).reshape(len(rows), -1)
    best = past_run(fitted.bound, decisions, nodes)
    own = {name: np.column_stack([best[name][best.index(nodes)], rows]).T for name, rows in values.items()}
    for column in () if fitted.bound.states else fitted.bound.columns:
        means = Sampled(nodes, {name: rows.T for name, rows in own.items()}, 1 + paths.count).read(column.every_row)
        line = result.fitted[column.name].to_numpy()[: len(means), None]
        yield ("column", column.name), line + (means[:, 1:KEPT] - means[:, :1])
    runs = Runs.equally_likely(nodes, np.zeros(len(nodes)), own, [], 1 + paths.count)
    for name, expr in flow_totals(structure).items():
        totals = in_each_case(expr, runs, bool(description.system.euler))
        yield ("flow", name), totals[1:] - totals[0]


def _band_rows(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, BAND_ROWS).round().astype(int))


def _rt_band(line: np.ndarray, drawn: np.ndarray, last: tuple[float, float]) -> np.ndarray:
    """Its two ends in every row. Between the rows that were drawn, they keep their distances from the `line`."""
    rows = _band_rows(len(line))
    ends = np.transpose([*(interval(own, value) for own, value in zip(drawn[:-1], line[rows], strict=False)), last])
    return np.array([line + np.interp(np.arange(len(line)), rows, end - line[rows]) for end in ends]).clip(0)
