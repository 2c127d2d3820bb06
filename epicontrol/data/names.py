"""The names of columns: finding the one that a user wrote, and what a time column's name says."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from datetime import date
from itertools import pairwise
from typing import Any

from epicontrol.data.cells import text
from epicontrol.errors import InputError, nearest

_UNITS = {
    "hour": "hours?|hrs?|heures?|stunden?|horas?",
    "day": "days?|jours?|tage?|dias?|giorn[oi]",
    "week": "(epi|iso|mmwr)?(weeks?|wks?)|semaines?|semanas?|(kalender|melde)?wochen?|settiman[ae]|kw",
    "month": "months?|mois|monate?|mes|meses|mes[ei]",
    "year": "years?|yrs?|annees?|jahre?|ann[oi]|anos?",
}
_EDGES = {
    "start": r"start(s|ing)?|begin(s|n|ning)?|commenc(e|es|ing)|first|from|debut|inicio|inizio|anfang|von",
    "end": r"end(s|ed|ing|e)?|last|to|until|fine?|bis",
}
_PERIODS = (
    rf"{_UNITS['day']}|{_UNITS['week']}|{_UNITS['month']}|{_UNITS['year']}|period[eo]?|interval|quarter|fortnight"
)


def find(wanted: str, names: Collection[str], source: str, aliases: Mapping[str, str]) -> str:
    """The one of `names` that a user means by `wanted`.

    `aliases` map other names to them, and `source` is for messages.
    """
    if (name := matching(wanted, names, source, aliases)) is None:
        hint = _hint(text(wanted), [name for name in names if name])
        raise InputError(f"There is no column '{text(wanted)}' in {source}. {hint}")
    return name


def position_of(wanted: str, names: list[str], source: str, aliases: Mapping[str, str]) -> int:
    name = find(wanted, names, source, aliases)
    require_once(name, names, source)
    return names.index(name)


def require_once(name: str, names: list[str], source: str) -> None:
    if names.count(name) > 1:
        raise InputError(f"Two columns of {source} are called '{name}'. Rename one.")


def _hint(wanted: str, names: list[str]) -> str:
    """A sentence that offers the nearest name. Columns such as cases[0-19] and cases[20+] are offered as one."""
    families = {name: name.partition("[")[0] if name.endswith("]") and "[" not in wanted else name for name in names}
    if own := [name for name, family in families.items() if family == wanted]:
        return f"It has one for each stratum, such as '{own[0]}'. Name one of those, or give the model strata."
    return nearest(wanted, dict.fromkeys(families.values()))


def matching(wanted: str, names: Collection[str], source: str, aliases: Mapping[str, str]) -> str | None:
    """As `find`, but None if there is none. It tries the exact name, then any letter case, then the same `slug`."""
    wanted, known = text(wanted), {**aliases, **{name: name for name in names}}
    for spelling in (str, str.casefold, *([slug] if wanted.isidentifier() else [])):
        matches = {name for alias, name in known.items() if spelling(alias) == spelling(wanted)}
        if len(matches) > 1:
            raise InputError(f"'{wanted}' could be any of {sorted(matches)} in {source}. Spell one exactly.")
        if matches:
            return matches.pop()
    return None


def slug(name: str) -> str:
    """A name in lower case without accents, with '_' between its words: "Décès (total)" is deces_total."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[^\W_]+", plain))


def words_of(name: str) -> list[str]:
    """The words of a name, also where it is written as WeekStart, weekstart or Wochenbeginn."""
    name = slug(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    return re.sub(
        r"(week|wochen|month|date)(?=start|begin|comm|end|anfang|n[uor])|(start|end)(?=dat)", r"\g<0>_", name
    ).split("_")


def time_unit(name: str, times: Sequence[Any]) -> str | None:
    """The unit that a time column's name gives to plain numbers: "week" for `week_number` or `Time (weeks)`."""
    if isinstance(times[0], date):
        return None
    units = [unit for word in words_of(name) for unit, pattern in _UNITS.items() if re.fullmatch(pattern, word)]
    if units[:1] == ["week"] and period_edge(name) and all((b - a) % 7 == 0 for a, b in pairwise(times)):
        return "day"  # The days on which weeks start or end.
    return next(iter(units), None)


_NUMBERED = re.compile(r"(?P<word>[^\W\d_]+)\.?(?: ?[#_:] ?| - |-| ?)(?P<number>[-+−]?[0-9]+(?:\.[0-9]+)?)")
_UNIT_MARKS = {"week": "w|ew", "day": "d"}


def numbered_time(cell: str) -> tuple[str, float] | None:
    """The unit and the number of a time such as "Week 1", "Day -3" or "W01"."""
    if not (found := _NUMBERED.fullmatch(cell)):
        return None
    word, patterns = slug(found["word"]), [*_UNITS.items(), *_UNIT_MARKS.items()]
    unit = next((unit for unit, pattern in patterns if re.fullmatch(pattern, word)), None)
    return (unit, float(found["number"].replace("−", "-"))) if unit else None


def is_monthly(name: str) -> bool:
    """Whether a column's name says that each row is a month, a quarter or a year."""
    return any(re.fullmatch(f"{_UNITS['month']}|quarter|{_UNITS['year']}", word) for word in words_of(name))


def period_edge(name: str) -> str | None:
    """Which day of a period a time column's name speaks of: "start", "end" or neither."""
    words = words_of(name)
    if re.search(r"(^|_)w_?[cb](_|$)|week_of$", "_".join(words)):
        return "start"
    if re.search(r"(^|_)w_e(_|$)", "_".join(words)):
        return "end"
    edges = [edge for word in words for edge, pattern in _EDGES.items() if re.fullmatch(pattern, word)]
    if not edges or {"since", "after"} & set(words) or ("from" in words[1:-1] and "date" not in words):
        return None  # "Days from start" counts from somewhere.
    # Beside a period or a bare date. "symptom_start" and "first_dose_date" are dates of events.
    others = [word for word in words if not any(re.fullmatch(pattern, word) for pattern in _EDGES.values())]
    bare = all(re.fullmatch(r"date|datum|data|fecha|time|de|of", word) for word in others)
    return edges[0] if bare or any(re.fullmatch(_PERIODS, word) for word in others) else None


DATE_NAME = re.compile(r"(^|_)(data|dato|dt|jour)$|date|datum|fecha")
TIME_NAME = re.compile(r"t|time|(hour|day|week|month|year)s?|tag|dia|giorno|semaine|semana|woche|settimana|kw|wk")
CUMULATIVE_WORD = re.compile(r"cum|(a?cc?|k)umul\w*|running|total[ei]?|tot|sum")
AGE_NAME = re.compile(r"ages?|age(group|grp|band|class|cat)s?|alter|altersgruppe|eta|edad|idade|leeftijd")
VERSION_NAME = re.compile(r"as_?(of|at)|version|issue|vintage|snapshot|release|publi|report|reference")


_TOTAL = re.compile(
    r"(grand_)?totale?s?(_\w+)?|all(_(ages?|age_groups|sexes|persons|regions|areas|groups))?|both(_sexes)?|overall|sum"
    r"|alle|(ins)?gesamt|tous(_ages)?|todos|tutti"
)
_IDENTIFIER = re.compile(r"(case|patient|record|object|row)?id|uuid|identifier|case|patient|person|record|row|index")
_ATTRIBUTE = re.compile(r"sex|gender|year|month|week|day|code|fips|zip|postcode|lat(itude)?|lon(g|gitude)?")


def is_total(label: str) -> bool:
    """Whether a label, such as "All ages", stands for all the others together."""
    return bool(_TOTAL.fullmatch(slug(label)))


def is_identifier(name: str) -> bool:
    """Whether a column's name is like `case_id`, `PatientNo` or `id`."""
    words = [word for word in words_of(name) if word not in ("no", "nr", "number", "num")]
    return bool(words) and (words[0] == "id" or bool(_IDENTIFIER.fullmatch(words[-1])))


def is_attribute(name: str) -> bool:
    """Whether numbers under this name describe or identify a row, as an age or a code does, and count nothing."""
    words = words_of(name)
    if re.search(r"(?i)\d|all.?age|cases|deaths|count\b|per[_ ]", name):
        return False
    return is_identifier(name) or any(AGE_NAME.fullmatch(word) or _ATTRIBUTE.fullmatch(word) for word in words)


def is_time_name(name: str) -> bool:
    return bool(DATE_NAME.search(slug(name)) or TIME_NAME.fullmatch(slug(name)))
