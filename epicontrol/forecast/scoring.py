"""Scores and checks forecasts that are already in files."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations, permutations
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from epicontrol.errors import Check, InputError, at_key
from epicontrol.forecast import sentences
from epicontrol.forecast.scores import (
    beside,
    crossing_warnings,
    difference,
    disjoint,
    measures,
    missing_level_warnings,
    positions,
    shared_ids,
    summary,
)
from epicontrol.hub.config import Hub, as_hub
from epicontrol.hub.files import Forecasts, name_of, read_forecasts, truth_rows
from epicontrol.hub.layout import END, REFERENCE, levels_of, task_ids, widened
from epicontrol.hub.rules import STEPS, end_date
from epicontrol.hub.submission import check_file
from epicontrol.language.wording import few
from epicontrol.problems.results import ForecastResult

BASELINE = "baseline"


@dataclass(frozen=True, repr=False, eq=False)
class Scores:
    """What `score` returns."""

    scores: pd.DataFrame
    """A row for each forecast and `model`."""
    summaries: Mapping[str, Mapping[str, Any]]
    """By model, the keys of a forecast in `result.json`: `wis`, `wis_ratios`, `coverage`, `by_horizon` and so on."""
    checks: Mapping[str, Check]
    """By model, its check against the hub: whether it `passed`, and the `detail`."""
    warnings: tuple[str, ...]
    """What is amiss in the files, as sentences."""

    def __repr__(self) -> str:
        lines = [f"{name}: {sentences.score_sentence(own, name)}" for name, own in self.summaries.items()]
        lines += [f"{name}: {check.detail}" for name, check in self.checks.items()]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def score(forecasts: Any, truth: Any = None, *, baseline: Any = None, hub: Any = None) -> Scores:
    """Score quantile forecasts in the hubverse's layout, or check them against a hub's tasks, or both.

    Args:
        forecasts: A csv or parquet file, a folder of one model's files, a run's output folder, a DataFrame or a
            solved forecast; or several, in a list or by name. Each is set against the others and the baseline, on the
            forecasts that both made.
        truth: A table of `date`, `location` and `value`, with `target` if there are several. A hub's own will do.
        baseline: One more forecast, to give ratios to.
        hub: The path of a hub's `tasks.json`.
    """
    if truth is None and hub is None:
        raise InputError("Give the truth to score against, or a hub's tasks to check against, or both.")
    with at_key("hub"):
        hub = as_hub(hub)
    read = {name: _read(own) for name, own in _named(forecasts, taken=([BASELINE] if baseline is not None else []))}
    rows = {name: own.rows for name, own in read.items()}
    checks = {name: check_file(hub, own) for name, own in read.items()} if hub else {}
    if truth is None:
        return Scores(pd.DataFrame(), {}, checks, ())
    with at_key(BASELINE):
        every = rows | ({} if baseline is None else {BASELINE: _read(baseline).rows})
    tables = {name: _with_ends(widened(own), hub, name) for name, own in every.items()}
    return replace(_scored(tables, list(rows), truth), checks=checks)


def _scored(tables: Mapping[str, pd.DataFrame], subjects: list[str], truth: Any) -> Scores:
    """Each of `subjects` beside all the other `tables`, which may hold a baseline too."""
    with at_key("truth"):
        targets = {target for own in tables.values() for target in own.get("target", ())}
        observed = truth_rows(truth, sorted(targets), [name for own in tables.values() for name in task_ids(own)])
    scores, summaries = dict[str, pd.DataFrame](), {}
    warnings = [
        text
        for name in tables
        for flaw in (crossing_warnings, missing_level_warnings)
        for text in flaw(tables[name], name)
    ]
    apart = {pair for pair in permutations(subjects, 2) if disjoint(*(tables[name] for name in pair))}
    warnings += [_uncompared(tables, *pair) for pair in combinations(subjects, 2) if pair in apart]
    for name in subjects:
        own, unscored = _observed(tables[name], observed, name)
        paired, unmatched = _paired(name, own, {other: tables[other] for other in tables if (name, other) not in apart})
        summaries[name] = summary(paired, name)
        warnings += [*unscored, *unmatched, *sentences.score_warnings(paired, summaries[name], name)]
        scores[name] = paired[paired["model"].isin([name, *tables.keys() - subjects])]
    table = pd.concat(scores.values()).drop_duplicates(ignore_index=True)
    return Scores(table, summaries, {}, tuple(dict.fromkeys(warnings)))


def _read(given: Any) -> Forecasts:
    return read_forecasts(given.forecast if isinstance(given, ForecastResult) else given)


def _uncompared(tables: Mapping[str, pd.DataFrame], first: str, second: str) -> str:
    why = difference(tables[second], tables[first], shared_ids(tables[first], tables[second]), "the other's")
    return f'"{first}" shares no forecast with "{second}", so each is scored on its own. {why}'


def _named(forecasts: Any, taken: list[str]) -> Iterator[tuple[str, Any]]:
    """By the file's stem; or where those are alike, by its whole path."""
    if isinstance(forecasts, Mapping):
        pairs = [(str(name), own) for name, own in forecasts.items()]
    else:
        each = forecasts if isinstance(forecasts, list | tuple) else [forecasts]
        paths = [own if isinstance(own, str | PathLike) else None for own in each]
        numbered = [f"forecast {number}" if each[1:] else "forecast" for number in range(1, len(each) + 1)]
        stems = [Path(name_of(path)).stem if path else other for path, other in zip(paths, numbered, strict=True)]
        pairs = [
            (str(path) if path and [*stems, *taken].count(stem) > 1 else stem, own)
            for stem, path, own in zip(stems, paths, each, strict=True)
        ]
    names = [*(name for name, _ in pairs), *taken]
    if not pairs or len(set(names)) < len(names):
        raise InputError("Give one forecast or more, each once and under a name of its own.")
    yield from pairs


def _with_ends(table: pd.DataFrame, hub: Hub | None, name: str) -> pd.DataFrame:
    if END in table:
        return table
    steps = {(task.unit, task.lag) for task in hub.taking("quantile")} if hub else set()
    unit, lag = steps.pop() if len(steps) == 1 else (None, None)
    if unit not in STEPS or lag is None or table[REFERENCE].dtype.kind != "M":
        raise InputError(f'"{name}" has no {END}. Add it, or name a hub whose tasks give the unit of the horizon.')
    table = table.dropna(subset="horizon")
    ends = [end_date(start, horizon, unit) for start, horizon in zip(table[REFERENCE], table["horizon"], strict=True)]
    return table.assign(**{END: [end + pd.Timedelta(days=lag) for end in ends]})


def _observed(table: pd.DataFrame, truth: pd.DataFrame, name: str) -> tuple[pd.DataFrame, list[str]]:
    """The forecasts that have an outcome, with it; and a warning of the others."""
    ids, dated = shared_ids(table, truth), table[table[END].notna()]
    for key in (key for key in task_ids(table) if key not in (*ids, REFERENCE, "horizon")):
        if dated[key].nunique() > 1:
            raise InputError(
                f'"{name}" has the {key} {few(map(repr, dated[key]))}, but the truth has no such column. Add it.'
            )
    found = positions(table, truth, ids, "The truth")
    if (found < 0).all():
        raise InputError(f'The truth has no outcome for "{name}". {difference(table, truth, ids)}')
    own = table[found >= 0].assign(observed=truth["observed"].to_numpy()[found[found >= 0]])
    lacking = f'{(found < 0).sum():,} of the {len(table):,} forecasts of "{name}" have no outcome, and are not scored.'
    return own.dropna(axis=1, how="all"), ([lacking] if (found < 0).any() else [])


def _paired(name: str, own: pd.DataFrame, tables: Mapping[str, pd.DataFrame]) -> tuple[pd.DataFrame, list[str]]:
    """The scores of one model, and of the others on its forecasts."""
    ids = [key for key in task_ids(own) if key != "observed"]
    parts, warnings = [own.assign(model=name, predicted=own.get(0.5, float("nan")))], list[str]()
    for other in (other for other in tables if other != name):
        theirs, unmatched = beside(own[[*ids, *levels_of(own)]], tables[other], other, own["observed"])
        if len(theirs):
            parts.append(pd.concat([own.loc[theirs.index, [*ids, "observed"]], theirs], axis=1).assign(model=other))
        warnings += unmatched
    rows = pd.concat(parts, ignore_index=True)
    rows = rows.astype({"horizon": "Int64"}) if "horizon" in ids and (rows["horizon"].dropna() % 1 == 0).all() else rows
    return pd.concat([rows[["model", *ids]], measures(rows)], axis=1), warnings
