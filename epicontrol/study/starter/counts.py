"""Which counts a starter study fits: the series of a long table, the column, and the `[data]` keys that they need."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.names import AGE_NAME, is_attribute, is_total, slug, words_of
from epicontrol.data.quality import UnclearGaps, require_clear_gaps
from epicontrol.data.reading import read_by_group
from epicontrol.data.repeats import SeveralSeries
from epicontrol.data.source import Source
from epicontrol.data.spacing import after_gaps
from epicontrol.data.survey import NEW_NAME, PREVALENCE_NAME, diff_of, is_running_total, new_name, read_choosing
from epicontrol.data.table import Data
from epicontrol.errors import InputError
from epicontrol.language.wording import counted, listed

CASES_NAME = r"case|confirm|fall|faelle|casi|casos"
POPULATION_NAME = r"^(total_)?pop(ulation|olazione|data)?_?\d*$|einwohner|inhabitants|poblacion"
NOT_A_COUNT_NAME = (
    rf"{POPULATION_NAME}|(^|_)rate|per_|percent|smooth|average|reporting|providers"
    r"|^(n|no|num|number)_(of_)?(hospitals|sites|labs|facilities)"
)
NOT_CASES_NAME = r"death|dead|died|deces|recover|discharg|(^|_)test|vaccin|dose"
PART_NAME = re.compile(rf"{AGE_NAME.pattern}|sexe?|gender|geschlecht|race|ethnicity|district|ward|site|hospital")
"""Labels under such a name are parts of one population."""
GAPS_MEANING = {"zero": "had no cases", "accumulate": "are counted in the next row", "skip": "are unknown"}


@dataclass(frozen=True)
class Counts:
    """The column to fit.

    Attributes:
        keys: The `[data]` table that reads it.
        data: What those keys read. With `by`, the group that has the most cases.
        column: Its name.
        is_new: Whether it counts new cases, and not those who are ill at the time.
        notes: A sentence for each choice that was made.
    """

    keys: dict[str, Any]
    data: Data
    column: str
    is_new: bool
    notes: list[str]

    @property
    def values(self) -> np.ndarray:
        return self.data.numbers(self.column)

    @property
    def population(self) -> str | None:
        """The column that gives the population, if there is one."""
        named = (name for name in self.data.values if re.search(POPULATION_NAME, slug(name)))
        return next((name for name in named if np.nansum(self.data.values[name]) > 0), None)


def choose_counts(keys: dict[str, Any]) -> Counts:
    """The counts that a modeller would fit in the table that `keys` name."""
    _, keys, notes = read_choosing(keys, _pick_series)
    data = max(groups := _readable(keys), key=_size)
    column = likeliest_column(data)
    is_new = bool(re.search(NEW_NAME, slug(column))) or not re.search(PREVALENCE_NAME, slug(column))
    if is_running_total(data, column):
        notes.append(f"{column} is a running total, so its differences are fitted.")
        if "gaps" not in keys and any(_has_holes(own, column) for own in groups if column in own.values):
            keys["gaps"] = "accumulate"
        total, column, is_new = column, new_name(data, column), True
        keys["columns"] = {column: diff_of(total)}
        data = max(groups := _readable(keys), key=_size)
    if is_new:
        _settle_gaps(keys, data, column, notes)
    _settle_negatives(keys, groups, column, notes)
    return Counts(keys, data, column, is_new, notes)


def _readable(keys: dict[str, Any]) -> list[Data]:
    return [own for own in read_by_group(Source(**keys)).values() if isinstance(own, Data)]


def _has_holes(data: Data, column: str) -> bool:
    """Whether rows are absent, or cells blank, between the column's first value and its last."""
    return bool(len(after_gaps(data, ~np.isnan(data.values[column]))))


def _settle_gaps(keys: dict[str, Any], data: Data, column: str, notes: list[str]) -> None:
    """Add the likeliest `gaps` to `keys`, where a fit would ask for one."""
    try:
        require_clear_gaps(data, column)
    except UnclearGaps as error:
        keys["gaps"] = error.likely
        notes.append(f'Times with no row {GAPS_MEANING[error.likely]}, with gaps = "{error.likely}".')


def _settle_negatives(keys: dict[str, Any], groups: list[Data], column: str, notes: list[str]) -> None:
    """Add to `keys` what keeps corrections, which are negative counts, out of the fit."""
    having = [own for own in groups if column in own.values]
    negative = [own.times[row] for own in having for row in np.flatnonzero(own.values[column] < 0)]
    if not negative:
        return
    fact = f"{column} is negative in {counted(len(negative), 'row')}"
    if "by" in keys or keys.get("gaps") == "accumulate":  # exclude would take the row from every group, or lose a span.
        formula = keys.get("columns", {}).get(column, f"`{column}`")
        keys["columns"] = {column: f"max({formula}, 0)"}
        notes.append(f"{fact}. Such corrections are read as 0.")
    else:
        keys["exclude"] = groups[0].as_written(negative)
        if "columns" in keys:  # The difference after an excluded total is blank.
            keys.setdefault("gaps", "skip")
        notes.append(f"{fact}, first for {text(keys['exclude'][0])}. Such corrections are left out.")


def likeliest_column(data: Data) -> str:
    """The column that most likely counts cases: by its name, and of a wide table's rows the largest."""
    is_wide = any(phrase.startswith("wide") for phrase in data.layout)

    def likelihood(name: str) -> tuple[float, ...]:
        values = data.values[name][~np.isnan(data.values[name])]
        if is_wide:
            return *_by_label(name), values.max()
        is_count, is_named, *kinds = _by_name(name)
        varies, is_whole = values.max() > 1.5 * values.min(), _is_whole(data, name)
        return is_count, varies, is_named, is_whole, *kinds, not is_running_total(data, name)

    usable = [
        name
        for name, values in data.values.items()
        if np.sum(values > 0) >= 3 and np.nanmin(values) < np.nanmax(values)
    ]
    if not usable:
        fault = next((fault for name, fault in data.faults.items() if name not in data.labels), "Add some.")
        raise InputError(f"{data.source} has no column with three counts above 0 to fit. {fault}")
    return max(usable, key=likelihood)


def _by_name(name: str) -> tuple[bool, ...]:
    """How much a name sounds like new cases. Of two, the greater tuple is the likelier."""
    kinds = (NEW_NAME, CASES_NAME, PREVALENCE_NAME, NOT_CASES_NAME, NOT_A_COUNT_NAME)
    new, cases, level, other, no_count = (bool(re.search(kind, slug(name))) for kind in kinds)
    is_count = not no_count and not is_attribute(name)
    return is_count, (new or cases or level) and not other, new and cases, new, cases and not level, level


def _by_label(label: str) -> tuple[bool, ...]:
    """As `_by_name`, for what is more often a place, such as New York, than a measure."""
    new, cases, other = (bool(re.search(kind, slug(label))) for kind in (NEW_NAME, CASES_NAME, NOT_CASES_NAME))
    return not other, cases, new and cases


def _is_whole(data: Data, name: str) -> bool:
    return bool(np.all(np.nan_to_num(data.values[name] + data.unsmoothed_half_widths(name)) % 1 == 0))


def noise_of(counts: Counts) -> str:
    """Count noise for whole numbers; for rates and shares, noise in proportion unless some are 0."""
    if _is_whole(counts.data, counts.column):
        return "negative_binomial"
    return "lognormal" if np.nanmin(counts.values) > 0 else "normal"


def _size(data: Data) -> float:
    try:
        name = likeliest_column(data)
    except InputError:
        return 0.0
    return float((np.nanmax if is_running_total(data, name) else np.nansum)(data.values[name]))


def _pick_series(keys: dict[str, Any], error: SeveralSeries) -> tuple[dict[str, Any], str]:
    """Add up the parts of one population. Of other series take the total, or the one named as cases, or the largest."""
    ((name, first),) = error.where.items()
    total = next(filter(is_total, error.labels), None)
    parts = [own for own in error.sum_over if any(map(PART_NAME.fullmatch, words_of(own)))]
    if parts and not total:
        summed = [*keys.get("sum_over", ()), *parts]
        return {"sum_over": summed}, f"The rows are added up over {listed(parts)}, as parts of one population."
    groups = {} if total or "by" in keys else read_by_group(Source(**keys, by=name))
    sizes = {label: _size(own) for label, own in groups.items() if isinstance(own, Data)}
    label = total or max(error.labels or [first], key=lambda own: (_by_label(own), sizes.get(own, 0)))
    why = f'Of the series in {name}, {label} is taken. For another, use --where "{name}=..."; for all, --by "{name}".'
    return {"where": {**keys.get("where", {}), name: label}}, why
