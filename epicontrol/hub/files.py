"""Reads forecasts in the hubverse's layout, and the counts that they are scored against."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol.data.cells import NumberColumn, is_missing, text
from epicontrol.data.files import record_read
from epicontrol.data.grid import Grid
from epicontrol.data.names import require_once, slug
from epicontrol.data.source import Source, path_or_values
from epicontrol.data.times import read_times
from epicontrol.errors import InputError, at_key
from epicontrol.hub.layout import (
    END,
    IDS,
    KIND,
    LEVEL,
    MEMBER,
    OURS,
    OUTPUT,
    REFERENCE,
    SYNONYMS,
    described,
    is_naive,
    lengthened,
    widened,
)
from epicontrol.language.declaration import FrozenDict, is_list, require_table
from epicontrol.language.wording import listed

_TRUTH_SYNONYMS = SYNONYMS | {
    "date": END,
    "week_ending": END,
    "time": END,
    "observation": "value",
    "oracle_value": "value",
}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_SUFFIXES = (".csv", ".parquet")


class Forecasts(NamedTuple):
    """One model's forecasts, as read from a hub's files.

    Attributes:
        rows: The quantile rows, under our column names. A date is a timestamp or a plain number.
        others: The other output types that the files hold.
        unused: The columns that are not in `rows`, such as notes.
        headings: Pairs of our name for a column and the file's own.
        misprints: The cure for each thing that was read here, but that a hub would not read.
    """

    rows: pd.DataFrame
    others: list[str]
    unused: tuple[str, ...] = ()
    headings: tuple[tuple[str, str], ...] = ()
    misprints: tuple[str, ...] = ()


def read_forecasts(given: Any) -> Forecasts:
    """From a file, a DataFrame, a folder of files, or the output folder of a run."""
    files = forecast_files(Path(given)) if isinstance(given, str | PathLike) else [given]
    parts = [_quantile_rows(_HubTable(file, SYNONYMS)) for file in files]
    rows = pd.concat([part.rows for part in parts if len(part.rows)] or [parts[0].rows], ignore_index=True)
    if rows.empty:
        raise InputError(f"{name_of(given)} has no row whose {KIND} is quantile. Only quantiles can be scored.")
    if "model_id" in rows and rows["model_id"].nunique() > 1:
        raise InputError(f"{name_of(given)} holds several models, by its model_id. Give each a file of its own.")
    ids = [name for name in rows if name in IDS or (name not in (*OUTPUT, "model_id") and _is_task_id(rows, name))]
    if len(again := rows[rows.duplicated([*ids, LEVEL])]):
        place = described(again.iloc[0], ids)
        raise InputError(f"{name_of(given)} gives the level {again[LEVEL].iloc[0]:g} twice for {place}. Keep one.")
    unused = tuple(name for name in rows if name not in (*ids, *OUTPUT))
    others = sorted({kind for part in parts for kind in part.others})
    headings = tuple(dict.fromkeys(pair for part in parts for pair in part.headings))
    misprints = tuple(dict.fromkeys(text for part in parts for text in part.misprints))
    return Forecasts(rows[[*ids, *OUTPUT]], others, unused, headings, misprints)


def forecast_files(path: Path) -> list[Path]:
    """The files that a path stands for: itself, a run's forecast.csv, or the tables in a folder.

    They are recorded as read, since a caller may have kept their rows from an earlier reading.
    """
    files = [path]
    if (path / "result.json").is_file():
        record_read(path / "result.json")
        files = [path / "forecast.csv"]
        if not files[0].is_file():
            raise InputError(f"The run in '{path}' wrote no forecast.csv. Name one whose study has a [forecast].")
    elif path.is_dir():
        files = sorted(own for own in path.iterdir() if own.suffix.lower() in _SUFFIXES and own.name[0] not in "._")
        if not files:
            raise InputError(f"The folder '{path}' has no csv or parquet file. Name one model's folder, or a file.")
    for file in files:
        record_read(file)
    return files


def truth_rows(given: Any, targets: Collection[str], ids: Collection[str]) -> pd.DataFrame:
    """`observed`, by target_end_date and those of `ids` that the table has. Of several versions, the newest."""
    table = _HubTable(given, _TRUTH_SYNONYMS)
    table.keep_quantiles()
    table.require([END], "It needs a column of dates, called date or target_end_date.")
    labels = {name: table.words(name) for name in ids if name in table.positions and name not in (REFERENCE, "horizon")}
    rows = pd.DataFrame({**labels, END: table.times(END)})
    if "value" not in table.positions and (own := [name for name in targets if slug(name) in table.positions]):
        rows = pd.concat([rows.assign(target=name, observed=table.numbers(slug(name))) for name in own])
    else:
        table.require(["value"], "It needs the counts, in a column called value or observation, or after the target.")
        rows["observed"] = table.numbers("value")
    keys = [name for name in rows if name != "observed"]
    if version := next((name for name in ("as_of", REFERENCE) if name in table.positions), None):
        when = pd.Series(np.resize(table.times(version), len(rows)), name=version)
        rows = rows.reset_index(drop=True)
        rows = rows[when == when.groupby([rows[key] for key in keys]).transform("max")]
    rows = rows.dropna(subset=[END, "observed"]).drop_duplicates()
    if rows.empty:
        raise InputError(f"No row of {table.grid.source} has both a date and a value. Name a table of counts.")
    if len(again := rows[rows.duplicated(keys)]):
        raise InputError(f"{table.grid.source} has two values for {described(again.iloc[0], keys)}. Keep one.")
    return rows


def populations(path: Path, location: str, population: str) -> dict[str, float]:
    """Each location's population, from the columns of these names in a hub's table."""
    table, location, population = _HubTable(path, {}), slug(location), slug(population)
    table.require([location, population], "Copy the hub's file afresh.")
    pairs = zip(table.words(location), table.numbers(population), strict=True)
    return {place: float(size) for place, size in pairs if np.isfinite(size)}


def name_of(given: Any) -> str:
    return Path(given).resolve().name if isinstance(given, str | PathLike) else "the table"


def _quantile_rows(table: "_HubTable") -> Forecasts:
    cure = f"A hub's file has the columns {listed([*IDS, *OUTPUT])}."
    table.require([REFERENCE, *OUTPUT] if "horizon" in table.positions else [REFERENCE, *OUTPUT, END], cure)
    others = {kind.lower() for kind in set(table.words(KIND))} - {"quantile", "", KIND}
    table.keep_quantiles()
    read = {REFERENCE: table.times, END: table.times} | dict.fromkeys(("horizon", LEVEL, "value"), table.numbers)
    rows = pd.DataFrame({name: read.get(name, table.words)(name) for name in table.positions})
    rows[KIND] = "quantile"
    for name, wrong, cure in (
        (REFERENCE, rows[REFERENCE].isna(), "Write a date, as 2023-10-14."),
        (LEVEL, ~rows[LEVEL].between(0, 1, inclusive="neither"), "Write a level between 0 and 1, such as 0.025."),
        ("value", rows["value"].isna(), "Give every quantile a value."),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{name} is '{table.words(name)[row]}' in {table.place(row)}. {cure}")
    headings = tuple((name, table.grid.names[position]) for name, position in table.positions.items())
    rows = rows.assign(output_type_id=rows[LEVEL].round(10))
    return Forecasts(rows, sorted(others), (), headings, tuple(_misprints(table, rows)))


def _misprints(table: "_HubTable", rows: pd.DataFrame) -> Iterator[str]:
    grid = table.grid
    if grid.separator not in (",", None) or any("UTF-16" in own or "workbook" in own for own in grid.layout):
        yield f"Save {grid.source} as CSV in UTF-8, with commas."
    if len(table.positions) < len(grid.names):
        yield f"{grid.source} has a column with no name, or a name twice. Remove it."
    if odd := set(table.words(KIND)) - {"quantile"}:
        yield f"Write quantile, not {min(odd)}."
    for name in (REFERENCE, END):
        if name not in rows or rows[name].dtype.kind != "M":
            continue
        if odd := {word for word in set(table.words(name)) if not (is_missing(word) or _ISO_DATE.fullmatch(word))}:
            yield f"Write each {name} as 2023-10-14, not as {min(odd)}."


def _is_task_id(rows: pd.DataFrame, name: str) -> bool:
    """Whether an unknown column tells forecasts apart, as an age group does. A note or a row's number does not."""
    levels = rows.groupby(name, dropna=False)[LEVEL].nunique()
    return bool(levels.min() > 1 and (rows[name].fillna("") != "").all())


class _HubTable:
    """A hub's file, read column by column. `positions` finds a column by its slug, and `kept` marks the rows in use.

    One of the `synonyms` stands in only for a name that is not there.
    """

    def __init__(self, given: Any, synonyms: dict[str, str]) -> None:
        try:
            self.grid: Grid = Source(**path_or_values(given)).grid()
        except InputError as error:
            raise InputError(error.message) from None
        names = [slug(name) for name in self.grid.names]
        for synonym, name in synonyms.items():
            names = [name if own == synonym and name not in names else own for own in names]
        for name in (*IDS, *OUTPUT):
            require_once(name, names, self.grid.source)
        self.positions = {name: position for position, name in enumerate(names) if name}
        filled = [self.grid.words(position) != "" for position in self.positions.values()]
        self.kept = np.sum(filled, axis=0) > 1  # A row with one cell is a note.

    def require(self, names: Sequence[str], cure: str) -> None:
        if missing := [name for name in names if name not in self.positions]:
            raise InputError(f"{self.grid.source} has no column {listed(missing, 'or')}. {cure}")

    def keep_quantiles(self) -> None:
        if KIND in self.positions:
            self.kept[self.kept] = pd.Series(self.words(KIND), dtype=object).str.lower() == "quantile"

    def place(self, row: int) -> str:
        return f"row {self.grid.cells.index[self.kept][row]} of {self.grid.source}"

    def words(self, name: str) -> np.ndarray:
        return self.grid.words(self.positions[name])[self.kept]

    def numbers(self, name: str) -> np.ndarray:
        words = self.words(name)
        with suppress(ValueError):
            if self.grid.separator in (",", None) and np.isfinite(plain := words.astype(float)).all():
                return plain
        cells = NumberColumn(name, self.grid.cells[self.positions[name]][self.kept].tolist(), self.place)
        with _with_cure("Write plain numbers, such as 1234.5."):
            return cells.read(cells.mark(lambda: "." if name == LEVEL else None, self.grid.separator))

    def times(self, name: str) -> np.ndarray:
        words = self.words(name)
        distinct = [word for word in dict.fromkeys(words) if not is_missing(word)]
        with _with_cure("Write each date as 2023-10-14."):
            meanings = read_times(distinct, [name], self.grid.source, None, None, None)[0] if distinct else {}
            for word in distinct:
                if word not in meanings and word.casefold() != "total":
                    raise InputError(
                        f"{name} is '{word}' in {self.place(list(words).index(word))}, which is not a date."
                    )
        times = pd.Series(words, dtype=object).map(meanings)
        return np.asarray(times, dtype=float if times.dtype.kind == "f" and meanings else "datetime64[s]")


@contextmanager
def _with_cure(cure: str) -> Iterator[None]:
    """Replace the cure in any InputError raised inside.

    The readers' own are keys of [data], which do not apply here.
    """
    try:
        yield
    except InputError as error:
        raise InputError(f"{error.message.partition('. ')[0].rstrip('.')}. {cure}") from None


@dataclass(frozen=True, eq=False, repr=False)
class Rival:
    """Another team's forecasts, to score beside ours.

    `table` has a row for each forecast, and a column for each level.
    """

    table: pd.DataFrame

    def to_dict(self) -> dict[str, Any]:
        rows = lengthened(self.table)
        return {name: own.tolist() if own.dtype.kind == "f" else list(map(text, own)) for name, own in rows.items()}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rival) and self.table.equals(other.table)

    def __hash__(self) -> int:
        return hash(self.table.shape)

    def __repr__(self) -> str:
        return f"<{len(self.table):,} forecasts>"


def as_rivals(given: Any) -> FrozenDict[Rival]:
    if isinstance(given, str | PathLike) or is_list(given):
        raise InputError('Give each file a name, as in { baseline = "baseline.csv" }.')
    found = {}
    for name, own in require_table(given).items():
        with at_key(name):
            if not name.strip() or name == OURS or is_naive(name) or name.startswith(MEMBER):
                raise InputError("This name is kept for one of epicontrol's own forecasts. Choose another.")
            found[name] = as_rival(own)
    return FrozenDict(found)


def as_rival(given: Any) -> Rival:
    if isinstance(given, str | PathLike):
        path = Path(given)
        files = forecast_files(path)
        return _read_rival(path, tuple((own.resolve(), own.stat().st_mtime_ns) for own in files if own.exists()))
    if not isinstance(given, Rival | pd.DataFrame | Mapping):
        raise InputError('This must be the path of a file or a folder, in quotes: "baseline.csv".')
    return given if isinstance(given, Rival) else Rival(widened(read_forecasts(given).rows))


@lru_cache(maxsize=8)
def _read_rival(path: Path, stamps: tuple[Any, ...]) -> Rival:
    """Cached, since every group and scenario names the same files. `stamps` make the cache notice a changed one."""
    return Rival(widened(read_forecasts(path).rows))
