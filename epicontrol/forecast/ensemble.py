"""The equal-weight ensemble of several forecasts.

It is the mean of their quantiles, level by level. A pool of their distributions would need the tails beyond the
outermost levels, which are not known, and is too wide wherever its members are each calibrated.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, Self

import pandas as pd

from epicontrol.errors import InputError
from epicontrol.forecast.assembly import assembled
from epicontrol.forecast.sentences import outlook
from epicontrol.hub.layout import MEMBER, OURS, levels_of
from epicontrol.language.clock import Clock
from epicontrol.language.wording import few
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import ForecastResult

KEYS = ["origin", "target", "time"]


class Member(NamedTuple):
    """What an ensemble needs of a result."""

    clock: Clock
    lines: pd.DataFrame
    scored: pd.DataFrame

    @classmethod
    def of(cls, result: object) -> Self | None:
        if not isinstance(result, ForecastResult) or result.lines is None or result.scored_lines is None:
            return None
        return cls(result.problem.fit.clock, result.lines, result.scored_lines)


def ensemble(results: Mapping[str, ForecastResult] | Iterable[ForecastResult]) -> ForecastResult:
    """The mean of these forecasts' quantiles, level by level, scored beside each of them.

    It takes its targets, location, hub and rivals from the first. Where a member has no forecast, the others are
    averaged, and a warning says so.

    Args:
        results: Solved forecasts of the same columns from the same origins, in a list or by name.
    """
    if not isinstance(results, Mapping):
        each = results if isinstance(results, Iterable) else [results]
        results = {str(number): own for number, own in enumerate(each, 1)}
    if len(results) < 2 or not all(isinstance(own, ForecastResult) for own in results.values()):
        raise InputError("An ensemble needs two solved forecasts or more, each from solve(Forecast(...)).")
    problem = next(iter(results.values())).problem
    require_alike(problem, {name: own.problem for name, own in results.items()})
    return combined(problem, {str(name): Member.of(own) for name, own in results.items()})


def require_alike(problem: Forecast, members: Mapping[str, Forecast]) -> None:
    def traits(own: Forecast) -> dict[str, set[object]]:
        clock = own.fit.clock
        return {
            "quantiles": {own.quantiles},
            "time_unit": {(clock.unit, clock.origin is None)},
            "location": {own.location},
            "columns": set(own.column_ids()),
            "origins": set(map(clock.moment, own.reference_times())),
        }

    wanted = traits(problem)
    for name, own in members.items():
        for trait, values in traits(own).items():
            if not values & wanted[trait]:
                raise InputError(
                    f'The member "{name}" differs from the ensemble in its {trait}. Make them alike, or leave it out.'
                )


def combined(problem: Forecast, members: Mapping[str, Member | None]) -> ForecastResult:
    """A member that has no forecast at all is None. Only what `problem` asks for is kept."""
    solved = {name: _within(problem, own) for name, own in members.items() if own}
    solved = {name: own for name, own in solved.items() if len(own.lines)}
    if not solved:
        message = "No member of the ensemble has a forecast."
        return ForecastResult(problem=problem, status="failed", message=message, members=tuple(members))
    lines, scored = (
        _averaged({name: getattr(own, key) for name, own in solved.items()}) for key in ("lines", "scored")
    )
    clock, origins = problem.fit.clock, sorted(set(lines["origin"]))
    result = ForecastResult(
        problem=problem,
        status="solved",
        message="",
        warnings=tuple(_gaps(clock, lines, members)),
        origins=tuple(map(clock.moment, origins)),
        failed_origins=tuple(clock.moment(origin) for origin in problem.reference_times() if origin not in origins),
        members=tuple(solved),
    )
    result = assembled(result, lines, scored)
    assert result.lines is not None
    names = few(f'"{name}"' for name in solved)
    sentences = [f"The ensemble is the mean of {names}."]
    if len(origins) == 1:
        sentences.append(outlook(problem, result.lines, "ensemble"))
    return replace(result, message=" ".join([*sentences, result.message]).strip())


def _within(problem: Forecast, member: Member) -> Member:
    """On the problem's clock, with only its origins and columns. Times are rounded, so that equal ones match."""
    clock = problem.fit.clock
    lag, origins = clock.time(member.clock.moment(0.0)), {round(own, 8): own for own in problem.reference_times()}

    def moved(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.assign(origin=(rows["origin"] + lag).map(lambda time: origins.get(round(time, 8))))
        rows = rows[rows["origin"].notna() & rows["target"].isin(problem.column_ids())].astype({"origin": float})
        return rows.assign(time=(rows["time"] + lag).round(8))

    return Member(clock, moved(member.lines), moved(member.scored))


def _averaged(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The mean, each member, and the baselines. Those, and what was observed, are the first member's that has them."""
    rows = pd.concat([own.assign(member=name) for name, own in tables.items()], ignore_index=True)
    if "observed" in rows:
        rows["observed"] = rows.groupby(KEYS)["observed"].transform("first")
    rows["horizon"] = rows.groupby(KEYS)["horizon"].transform("first")
    ours, values = rows[rows["model"] == OURS], ["predicted", *levels_of(rows)]
    mean = ours.assign(order=ours.groupby("target", sort=False).ngroup())
    mean[values] = ours.groupby(KEYS)[values].transform("mean")
    mean = mean.drop_duplicates(KEYS).sort_values(["origin", "order", "time"]).drop(columns="order")
    naive = rows[rows["model"] != OURS].drop_duplicates([*KEYS, "model"])
    members = ours.assign(model=MEMBER + ours["member"])
    return pd.concat([mean, members, naive], ignore_index=True).drop(columns="member")


def _gaps(clock: Clock, lines: pd.DataFrame, names: Iterable[str]) -> Iterator[str]:
    wanted = lines[lines["model"] == OURS].groupby("origin").size()
    for name in names:
        given = lines[lines["model"] == MEMBER + name].groupby("origin").size().reindex(wanted.index, fill_value=0)
        if not given.any():
            yield f'The member "{name}" has no forecast, so the ensemble is the mean of the others.'
        elif len(short := given[given < wanted]):
            what = "lacks some rows" if short.any() else "has no forecast"
            when = few(map(clock.label, short.index), 3)
            yield f'The member "{name}" {what} from {when}. There, the ensemble is the mean of the others.'
