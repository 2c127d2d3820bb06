"""From the forecasts of each origin to one result: its tables, its scores and its message."""

from dataclasses import replace

import pandas as pd

from epicontrol.forecast import scores, sentences
from epicontrol.forecast.issuing import Issued
from epicontrol.forecast.scores import beside, measures, summary
from epicontrol.forecast.sentences import score_sentence, score_warnings
from epicontrol.hub import submission
from epicontrol.hub.layout import END, OURS, REFERENCE, lengthened, levels_of, value_columns
from epicontrol.language.clock import moments
from epicontrol.problems.forecast import Forecast, labelled
from epicontrol.problems.results import ForecastResult


def solved(result: ForecastResult, issued: list[Issued]) -> ForecastResult:
    problem, clock = result.problem, result.problem.fit.clock
    lines, scored = (pd.concat([getattr(one, key) for one in issued], ignore_index=True) for key in ("lines", "scored"))
    result = assembled(result, lines, scored)
    assert result.lines is not None
    tables, warnings = dict(result.tables), result.warnings
    if not problem.backtest and issued[0].rates is not None:
        tables["future_rates"] = issued[0].rates
    if not problem.backtest and lines["time"].max() <= clock.time(problem.fit.last_seen):
        cure = "To forecast past them, lengthen the horizon or set until to the last row."
        warnings += (f"The forecast starts where the fit ends, and covers only the validation rows. {cure}",)
    if len(problem.reference_times()) > 1:
        opening = sentences.backtest(result)
    else:
        opening = sentences.outlook(problem, result.lines)
        warnings += sentences.too_wide(problem, result.lines)
    return replace(result, message=f"{opening} {result.message}".strip(), warnings=warnings, tables=tables)


def assembled(result: ForecastResult, lines: pd.DataFrame, scored: pd.DataFrame) -> ForecastResult:
    """With the hub's table and the scores of these rows, which are as `Issued` has them. Its message is the scores'."""
    problem = result.problem
    lines, scored = (_as_given(problem, rows) for rows in (lines, scored))
    own = lines[lines["model"] == OURS]
    rows = lengthened(pd.concat([labelled(problem, own, lines), own[value_columns(own)]], axis=1))
    checks = (submission.check_forecast(problem.hub, rows),) if problem.hub else ()
    tables = {"forecast": submission.as_submitted(problem.hub, rows) if problem.hub else rows}
    warnings, found = [check.detail for check in checks if not check.passed], {}
    if len(scored):
        tables["scores"], unmatched = _scores(problem, scored, lines)
        found = summary(tables["scores"])
        warnings += [*unmatched, *score_warnings(tables["scores"], found)]
    elif problem.compare:
        warnings.append("No row follows the origin, so compare has nothing to score. Give origins, for a backtest.")
    result = replace(result, **found, message=score_sentence(found), warnings=(*result.warnings, *warnings))
    return replace(result, checks=(*result.checks, *checks), tables=tables, lines=lines, scored_lines=scored)


def _as_given(problem: Forecast, rows: pd.DataFrame) -> pd.DataFrame:
    """Those of the columns that are targets. Ours are rounded and bounded as a hub wants, before they are scored."""
    rows = rows[rows["target"].isin(problem.column_ids())].reset_index(drop=True)
    if problem.hub and len(ours := rows[rows["model"] == OURS]):
        ids, values = labelled(problem, ours, ours), ours[value_columns(ours)]
        fitted = submission.within_hub_bounds(problem.hub, problem.output_type, ids, values, ours["predicted"])
        rows.loc[ours.index, values.columns] = fitted
    return rows


def _scores(problem: Forecast, scored: pd.DataFrame, lines: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    ids, ours = labelled(problem, scored, lines), scored["model"] == OURS
    parts, warnings = [scored], list[str]()
    for name, rival in problem.compare.items():
        own = pd.concat([ids, scored[levels_of(scored)]], axis=1)[ours]
        theirs, unmatched = beside(own, rival.table, name, scored["observed"])
        warnings += unmatched
        if len(theirs):
            where = scored.loc[theirs.index, ["origin", "target", "observed"]].assign(model=name)
            parts.append(pd.concat([where, theirs], axis=1))
            warnings += scores.crossing_warnings(theirs[levels_of(theirs)].join(ids), name)
    rows = pd.concat(parts)
    ids, rows = ids.loc[rows.index].reset_index(drop=True), rows.reset_index(drop=True)
    table = ids.assign(origin=moments(problem.fit.clock, rows["origin"]), model=rows["model"])
    if any(name != own["target"] for name, own in problem.column_ids().items()):
        table["column"] = rows["target"]
    first = ["origin", "target", "horizon", "model", "location", REFERENCE, END]
    return pd.concat([table[list(dict.fromkeys([*first, *table]))], measures(rows)], axis=1), warnings
