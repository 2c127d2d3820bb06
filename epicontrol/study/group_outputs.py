"""The folder of a study with groups: one of their own each, and tables and a page of them all."""

import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from epicontrol.errors import Check
from epicontrol.forecast import sentences
from epicontrol.forecast.scores import summary
from epicontrol.hub import submission
from epicontrol.hub.config import Hub
from epicontrol.hub.files import Forecasts
from epicontrol.language.wording import few, without_details
from epicontrol.problems.forecast import Forecast
from epicontrol.report import group_page
from epicontrol.study import scenario_outputs
from epicontrol.study.file import Study
from epicontrol.study.folder import INDEX, with_index
from epicontrol.study.formats import as_text, to_csv
from epicontrol.study.outputs import REPORT, Outputs, beside_published
from epicontrol.study.pipeline import Group, Solved


class Total(NamedTuple):
    """`found` is its object in result.json."""

    tables: dict[str, pd.DataFrame]
    found: dict[str, Any]
    warnings: list[str]


def total(groups: Sequence[Solved], key: str, hub: Hub | None) -> Total | None:
    """Of each group's "forecast" or "ensemble", unless none has one."""
    own = {group.summary.name: group.forecasts[key] for group in groups if key in group.forecasts}
    parts = {
        stem: {label: each.tables[stem] for label, each in own.items() if stem in each.tables}
        for stem in ("forecast", "scores")
    }
    if not (tables := {stem: _joined(each) for stem, each in parts.items() if each}):
        return None
    found = summary(tables["scores"]) if "scores" in tables else {}
    warnings = list(sentences.score_warnings(tables["scores"], found)) if found else []
    checks = [_checked(hub, tables["forecast"])] if hub else []
    about = {
        "status": "solved",
        "message": sentences.score_sentence(found),
        "origins": sorted({origin for each in own.values() for origin in each.origins}),  # type: ignore[type-var]
        "failed_origins": {label: each.failed_origins for label, each in own.items() if each.failed_origins},
    }
    warnings += [check.detail for check in checks if not check.passed]
    return Total(tables, about | found | {"checks": [check._asdict() for check in checks]}, warnings)


def scenario_scores(groups: Sequence[Solved]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each scenario's scores over all groups, from its files."""
    for name, folder in {each.name: each.folder for group in groups for each in group.scenarios}.items():
        path = f"{folder}/scores.csv".removeprefix("./")
        tables = {own.summary.name: _read(own.files[path]) for own in groups if path in own.files}
        yield from [(name, summary(_joined(tables)))] if tables else ()


def _checked(hub: Hub, table: pd.DataFrame) -> Check:
    """As a whole file, which must hold every location that the hub requires."""
    rows = table.rename(columns={theirs: ours for ours, theirs in hub.names.items()})
    return submission.check_file(hub, Forecasts(rows, []))


def _read(text: str) -> pd.DataFrame:
    words = dict.fromkeys(("location", "target", "model", "column"), str)
    return pd.read_csv(io.StringIO(text), dtype=words, keep_default_na=False, na_values=[""])


def _joined(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Where `location` does not tell the groups apart, a column `group` does."""
    places = [place for own in tables.values() for place in (own["location"].unique() if "location" in own else [""])]
    if len(set(places)) < len(places):
        tables = {label: own.assign(group=as_text(label))[["group", *own]] for label, own in tables.items()}
    return pd.concat(tables.values(), ignore_index=True)


TABLE, OPENING = "groups.csv", 60
FILES = {"forecast": {"forecast": "forecast.csv", "scores": "scores.csv"}, "ensemble": scenario_outputs.ENSEMBLE_FILES}


def names(groups: Sequence[Group]) -> list[str]:
    """All that may be written, known before anything is solved."""
    inner = [name for group in groups for name in group.file_names()]
    joined = {scenario_outputs.TABLE, *(name for own in FILES.values() for name in own.values())}
    return [REPORT, INDEX, TABLE, *sorted(joined & {name.split("/", 2)[2] for name in inner}), *inner]


def outputs(study: Study, keys: Any, groups: Sequence[Solved], told: list[str]) -> tuple[Outputs, str]:
    """`study` is any group's, and `keys` the file's. With them comes the answer in a sentence."""
    hub = next((problem.hub for problem in study.problems if isinstance(problem, Forecast)), None)
    totals = {key: own for key in FILES if (own := total(groups, key, hub))}
    sections: dict[str, Any] = {key: own.found for key, own in totals.items()}
    sections["groups"] = {group.summary.name: _entry(group) for group in groups}
    compared, shown, differing = beside_published(study, sections, all(group.complete for group in groups))
    overall = [("In the ensemble: " * (key == "ensemble")) + text for key in totals for text in totals[key].warnings]
    warnings = [*told, *_unsolved(groups), *overall, *differing, *_merged(groups, overall)]
    files = {TABLE: to_csv(_table(groups)), **dict(_scenario_table(groups))}
    files |= {FILES[key][stem]: to_csv(table) for key, own in totals.items() for stem, table in own.tables.items()}
    files |= {f"{group.summary.folder}/{name}": text for group in groups for name, text in group.files.items()}
    title, scenarios = study.title.removesuffix(f": {study.group}"), dict(scenario_scores(groups))
    each = [(group.summary, group.fans) for group in groups]
    files[REPORT] = group_page.page(title, keys["data"]["by"], each, sections, scenarios, warnings, shown, study.credit)
    index = {"title": title, "study": keys, "warnings": warnings, **sections}
    index |= {key: own for key, own in {"scenarios": scenarios, "published": compared}.items() if own}
    headline = group_page.headline([own for own, _ in each], sections)
    return Outputs(with_index(files, index, set()), warnings, differing), headline


def _entry(group: Solved) -> dict[str, Any]:
    summary, forecast = group.summary, group.forecasts.get("forecast")
    failed = {"failed_origins": len(forecast.failed_origins)} if forecast else {}
    return {"folder": summary.folder, "status": summary.status, **failed, **summary.numbers()} | {
        "message": summary.message
    }


def _table(groups: Sequence[Solved]) -> pd.DataFrame:
    table = pd.DataFrame([{"group": as_text(group.summary.name), **_entry(group)} for group in groups])
    table = table.assign(message=table.pop("message").map(as_text))
    return table.astype({"failed_origins": "Int64"} if "failed_origins" in table else {})


def _scenario_table(groups: Sequence[Solved]) -> Iterator[tuple[str, str]]:
    tables = []
    for group in (group for group in groups if scenario_outputs.TABLE in group.files):
        own = pd.read_csv(io.StringIO(group.files[scenario_outputs.TABLE]), dtype=str, keep_default_na=False)
        own["folder"] = (f"{group.summary.folder}/" + own["folder"]).str.removesuffix("/.")
        tables.append(own.assign(group=as_text(group.summary.name))[["group", *own]])
    yield from [(scenario_outputs.TABLE, to_csv(pd.concat(tables)))] if tables else ()


def _unsolved(groups: Sequence[Solved]) -> Iterator[str]:
    failures = {group.summary.name: [group.summary.message] for group in groups if not group.summary.ok}
    for (name, text), *others in _kinds(failures):
        yield f"There is no answer for {name}. {text}{_likewise('for', others, len(groups))}"
    own = {group.summary.name: group.forecasts["forecast"] for group in groups if "forecast" in group.forecasts}
    if failed := {name: len(each.failed_origins) for name, each in own.items() if each.failed_origins}:
        count = sum(len(each.origins) + len(each.failed_origins) for each in own.values())
        places = few((f"{number:,} in {name}" for name, number in failed.items()), 6)
        yield f"Of {count:,} origins, these have no forecast: {places}. Each group's own page says why."


def _merged(groups: Sequence[Solved], overall: list[str]) -> Iterator[str]:
    """Each kind of warning once, the commonest first. One that the whole study has is not repeated."""
    said = {without_details(text)[:OPENING] for text in overall}
    kinds = _kinds({group.summary.name: group.summary.warnings for group in groups})
    for (name, text), *others in sorted(kinds, key=len, reverse=True):
        if [own for _, own in others] == [text] * (len(groups) - 1):
            yield from [text] * (text not in overall)
        elif without_details(text)[:OPENING] not in said:
            yield f"In {name}: {text}{_likewise('in', others, len(groups))}"


def _kinds(texts: dict[str, Any]) -> list[list[tuple[str, str]]]:
    """For each kind of sentence, the groups that have one, each with its first. Figures and dates do not count."""
    kinds: dict[str, dict[str, str]] = {}
    for name, own in texts.items():
        for text in own:
            unnamed = re.sub(rf"\b{re.escape(name)}\b", "", text)
            kinds.setdefault(without_details(unnamed)[:OPENING], {}).setdefault(name, text)
    return [list(own.items()) for own in kinds.values()]


def _likewise(word: str, others: Sequence[tuple[str, str]], count: int) -> str:
    names = "every other group" if 2 < len(others) == count - 1 else others and few((name for name, _ in others), 6)
    return f" Likewise {word} {names}." if others else ""
