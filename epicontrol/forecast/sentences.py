"""What a forecast gives, and how well it scored, in words."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc

from epicontrol.forecast.scores import widest_interval
from epicontrol.hub.layout import MEMBER, OURS, REFERENCE, is_naive, levels_of, model_words
from epicontrol.language.clock import SECONDS
from epicontrol.language.wording import figure, listed, percent
from epicontrol.model.keys import glossary_of
from epicontrol.model.strata import by_stratum, collapse_strata
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import ForecastResult

TIE = 1e-3
"""Errors, in percent, that differ by less than this are rounding."""
FAR, UNLIKELY = {"50": 0.15, "95": 0.07}, 0.005
"""Coverage is off if it is this far from its level, and as far out as chance would take it this rarely."""


def score_sentence(found: Mapping[str, Any], subject: str = OURS) -> str:
    if not found.get("wis"):
        if not (best := _best_naive(found.get("mean_percentage_errors", {}))):
            return ""
        ours, theirs = (percent(found["mean_percentage_errors"][model] / 100) for model in (OURS, best))
        return f"The error on later rows is {ours} on average; that of the best baseline is {theirs}."
    count, ratios, covered = found["scored"][subject], found["wis_ratios"], found["coverage"][subject]
    against = [f"{ratio(ratios[model])} times that of {named(model)}" for model in leading(ratios)[:3]]
    text = f"Over {count:,} forecast{'s' if count > 1 else ''}, the mean weighted interval score (WIS) is "
    text += wis_figure(found["wis"][subject]) + (f": {listed(against)}." if against else ".")
    if covered:
        shares = listed(f"{share:.0%}" for share in covered.values())
        text += f" The {listed(f'{name}%' for name in covered)} intervals held {shares} of the outcomes."
    return text


def leading(models: Mapping[str, Any]) -> list[str]:
    """Other teams' baselines, then their other forecasts, an ensemble's best member first, and the naive ones."""

    def rank(model: str) -> tuple[Any, ...]:
        member = model.startswith(MEMBER)
        return is_naive(model), member, -models[model] if member else not is_baseline(model)

    return sorted(models, key=rank)


def is_baseline(model: str) -> bool:
    return is_naive(model) or ("baseline" in model.casefold() and not model.startswith(MEMBER))


def wis_figure(value: float) -> str:
    return f"{value:.2f}" if 10 <= value < 1000 else figure(value)


def ratio(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value < 100 else figure(value, 2)


def score_warnings(scores: pd.DataFrame, found: Mapping[str, Any], subject: str = OURS) -> Iterator[str]:
    errors, ratios = found["mean_percentage_errors"], found.get("wis_ratios", {})
    if best := _best_naive({model: error for model, error in errors.items() if model not in ratios}):
        ours, theirs = (percent(errors[model] / 100) for model in (OURS, best))
        # One row near 0 can rule a mean of percentages.
        closer = any(
            found["absolute_errors"][best].get(n, own) < own for n, own in found["absolute_errors"][OURS].items()
        )
        if errors[best] < errors[OURS] - TIE and ours != theirs and closer:
            yield f"A naive forecast, {named(best)}, did better than the model: its error is {theirs}, against {ours}."
    if beaten := [model for model in ratios if is_baseline(model) and round(ratios[model], 2) > 1]:
        best, who = max(beaten, key=ratios.__getitem__), "the model" if subject == OURS else named(subject)
        kind = "A naive forecast" if is_naive(best) else "A baseline"
        yield f"{kind}, {named(best)}, did better than {who}, whose WIS is {ratio(ratios[best])} times as high."
    if found.get("wis"):
        yield from _miscovered(scores[scores["model"] == subject], found["coverage"][subject], subject)


def _miscovered(own: pd.DataFrame, covered: Mapping[str, float], subject: str) -> Iterator[str]:
    """The errors from one origin in one place go together, so they count as one trial."""
    trials = len(own[[name for name in (REFERENCE, "location") if name in own]].drop_duplicates())
    for name, share in reversed(list(covered.items())):
        level, held = int(name) / 100, round(share * trials)
        chance = bdtr(held, trials, level) if share < level else bdtrc(held - 1, trials, level)
        if abs(share - level) > FAR[name] and chance < UNLIKELY:
            width = "narrow: expect more surprises than they show" if share < level else "wide"
            whose = "" if subject == OURS else f" of {named(subject)}"
            held_words = f"The {name}% intervals{whose} held {share:.0%} of the outcomes"
            yield f"{held_words}, which chance does not explain. They are too {width}."
            return


def _best_naive(errors: Mapping[str, float]) -> str | None:
    return min(filter(is_naive, errors), key=errors.__getitem__, default=None) if OURS in errors else None


def named(model: str) -> str:
    if model.startswith(MEMBER):
        return f'its member "{model.removeprefix(MEMBER)}"'
    return f"the {model_words(model).lower()}" if is_naive(model) else f'"{model}"'


TOO_WIDE = 20


def outlook(problem: Forecast, lines: pd.DataFrame, who: str = "model") -> str:
    """One origin's forecast: its first week, and then its last row."""
    own, when = lines[lines["model"] == OURS], problem.fit.clock.label
    week, end = first_week(problem, own), own["time"].max()
    first = week["time"].max()
    if totals := week_totals(problem, week):
        sums = _values(problem, pd.DataFrame({"target": list(totals), "predicted": list(totals.values())}))
        text = f"In the first week, the {who} gives {sums} in all. On its last day, {when(first)}, it gives"
    else:
        after = "A week ahead, on" if math.isclose(first - own["origin"].iloc[0], _week(problem)) else "On"
        text = f"{after} {when(first)}, the {who} gives"
    text += f" {_values(problem, own[own['time'] == first])}."
    return text if first == end else f"{text} On {when(end)}, it gives {_values(problem, own[own['time'] == end])}."


def _week(problem: Forecast) -> float:
    """A week on the model's clock."""
    return SECONDS["week"] / SECONDS[problem.fit.clock.unit]


def first_week(problem: Forecast, lines: pd.DataFrame) -> pd.DataFrame:
    """Those of one origin's `lines` that fill the first week after it. Rows a week or more apart give the first."""
    ahead = lines[lines["time"] > lines["origin"]]
    if ahead.empty:
        return lines
    return ahead[ahead["time"] < ahead["time"].min() + _week(problem) * (1 - 1e-6)]


def week_totals(problem: Forecast, week: pd.DataFrame) -> dict[str, float]:
    """The sum of the medians of each column of new counts, where several rows make up the whole `week`.

    It has no interval, since the rows' quantiles do not add up to those of their sum.
    """
    times = np.unique(week["time"])
    if len(times) < 2 or not math.isclose(len(times) * (times[1] - times[0]), _week(problem), rel_tol=1e-6):
        return {}
    sums = week.groupby("target", sort=False)[0.5 if 0.5 in week else "predicted"].sum()
    return {name: float(own) for name, own in sums.items() if problem.fit.observed[name].counts_new}


def column_label(fit: Fit, name: str) -> str:
    """A column's own name; or if it observes just the quantity that it is named after, the label of that."""
    own = fit.observed.get(name)
    return glossary_of(fit.model).name(name) if own and own.value == name else name


def _values(problem: Forecast, rows: pd.DataFrame) -> str:
    """The `rows` of one time: each target's median, if it has one, and its interval."""
    rows = rows.set_index("target").rename(index=problem.target_names())
    middle, values = rows[0.5 if 0.5 in rows else "predicted"].to_dict(), []
    for whole, names in by_stratum(middle, problem.model.strata).items():
        own = {label: middle.pop(name) for label, name in names.items()}
        low, *_, high = sorted(own, key=own.__getitem__)
        labelled = column_label(problem.fit, names[low]) != names[low]
        shown = glossary_of(problem.fit.model).name(whole) if labelled else whole
        values.append(f"{shown} from {rounded(own[low])} ({low}) to {rounded(own[high])} ({high})")
    ends = widest_interval(levels_of(rows))
    for number, (target, value) in enumerate(middle.items()):
        name = f"{interval_name(ends)} " if ends and not number else ""
        interval = f" ({name}{' to '.join(rounded(rows.at[target, end]) for end in ends)})" if ends else ""
        values.append(f"{rounded(value)} for {column_label(problem.fit, target)}{interval}")
    return listed(values if len(values) <= 5 else [*values[:4], f"{len(values) - 4} more"])


def backtest(result: ForecastResult) -> str:
    ahead, count = result.problem.fit.clock.length(result.problem.horizon), len(result.origins)
    return f"The model was fitted at {count:,} origin{'s' if count > 1 else ''} and run {ahead} ahead."


def too_wide(problem: Forecast, lines: pd.DataFrame) -> tuple[str, ...]:
    own = lines[lines["model"] == OURS]
    if not (ends := widest_interval(levels_of(own))):
        return ()
    seen = {name: np.nanmax(np.abs(problem.fit.data.numbers(name))) for name in own["target"].unique()}
    wide = own[own[ends[1]] > TOO_WIDE * np.maximum(own["target"].map(seen), own["predicted"].abs()).clip(lower=1)]
    if wide.empty:
        return ()
    when = problem.fit.clock.label(wide["time"].min())
    names = listed(collapse_strata(wide["target"].map(problem.target_names()).unique(), problem.model.strata))
    cure = "Shorten the horizon, fit fewer rates, or state each one's drift."
    return (f"From {when}, the interval of {names} reaches {TOO_WIDE} times both the forecast and any row. {cure}",)


def interval_name(ends: tuple[float, float]) -> str:
    return f"{100 * (ends[1] - ends[0]):.4g}% interval"


def rounded(value: float) -> str:
    return figure(float(f"{value:.3g}"), 3)
