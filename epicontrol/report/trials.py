"""What `epicontrol compare` prints: several methods' results for one problem, as lines of text."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from epicontrol.language.wording import figure, listed, percent
from epicontrol.problems.description import Limit
from epicontrol.problems.results import FitResult, Optimised, Plan, Result, Simulation
from epicontrol.report.readings import name_in, structure_of
from epicontrol.solving.check import Checker

WIDTH = 80
BLANK = "-"


class Trial(NamedTuple):
    """One method's attempt. It has no `result` if it raised, and `message` then says why."""

    label: str
    result: Result | None
    message: str
    seconds: float

    @property
    def ok(self) -> bool:
        return self.result is not None and self.result.ok


class Trials(NamedTuple):
    """The attempts at one `section` of a study. `refused` holds why each other method cannot serve it."""

    section: str
    tried: list[Trial]
    refused: dict[str, str]


def lines(trials: Trials) -> Iterator[str]:
    """Objectives that are not the same function stand under separate headings."""
    yield f"[{trials.section}]"
    groups: dict[str, list[Trial]] = {}
    for trial in trials.tried:
        groups.setdefault(_meaning(trial.result) if trial.ok else "", []).append(trial)
    unsolved = groups.pop("", [])
    header = ["method", "status", "objective", "violation", "iterations", "time"]
    cells = {trial.label: _cells(trial) for trial in trials.tried}
    if trials.section == "simulate":
        header[2], header[4] = "mean peak", "size"
    widths = [max(map(len, column)) for column in zip(header, *cells.values(), strict=True)]
    for number, (meaning, own) in enumerate(({"": []} if unsolved and not groups else groups).items()):
        if number == 0:
            yield from _wrapped(meaning)
            own = own + unsolved
        else:
            yield from ["", *_wrapped(f"{meaning} It cannot be compared with those above.")]
        yield from (_row(row, widths) for row in [header, *(cells[trial.label] for trial in own)])
    yield from _reasons("No answer:", {trial.label: trial.message for trial in unsolved})
    yield from _reasons("Cannot serve it:", trials.refused)


def _meaning(result: Result | None) -> str:
    """A sentence that says what a result's objective is."""
    if isinstance(result, Plan):
        least, most = result.problem.minimize, result.problem.maximize
        return f"The objective is {least or most}; {'less' if least else 'more'} is better."
    if isinstance(result, Simulation):
        lead = name_in(result, structure_of(result).lead)
        return f"The figure is the peak of the mean of {lead}. The size is the method's nodes, degree or draws."
    assert isinstance(result, FitResult)
    if not any(own["noise"] for own in result.columns.values()):
        return f"The objective is {result.method}'s own loss, and no likelihood."
    penalties = [
        f"{name_in(result, name)} {figure(own['smoothness'], 3)}"
        for name, own in result.varying.items()
        if own.get("smoothness")
    ]
    penalty = f", plus a penalty with the smoothness of {listed(penalties)}" if penalties else ""
    return f"The objective is the negative log-likelihood{penalty}; less is better."


def _cells(trial: Trial) -> list[str]:
    result, objective, effort = trial.result, None, None
    if isinstance(result, Optimised):
        objective, effort = result.objective, result.iterations
    if isinstance(result, Simulation) and result.outcomes and result.uncertainty:
        objective = result.outcomes["peak"][structure_of(result).lead]
        effort = next(result.uncertainty[key] for key in ("nodes", "degree", "draws") if key in result.uncertainty)
    worst = max(_excesses(result), default=None)
    return [
        trial.label,
        result.status if result else "failed",
        BLANK if objective is None else f"{objective:.7g}",
        BLANK if worst is None else percent(worst) if worst >= 1e-6 else "0",
        BLANK if effort is None else f"{effort:,}",
        f"{trial.seconds:.1f} s",
    ]


def _excesses(result: Result | None) -> Iterator[float]:
    """How far each stated limit is broken, as a share of its size."""
    if isinstance(result, Plan) and result.outcomes and result.description and result.run:
        for limit in result.description.limits:
            if limit.stated:
                yield _excess(limit, result.outcomes["limits"][limit.text], float(limit.sizes(result.run).max()))
    if isinstance(result, FitResult) and result.solution and result.problem.subject_to:
        outcome = Checker(result.solution.bound.without_data).check(result.solution.decisions)
        yield from (reading.excess for reading in outcome.readings if reading.limit.stated)


def _excess(limit: Limit, found: dict[str, Any], size: float) -> float:
    over = (found["value"] - found["bound"]) / (abs(found["bound"]) or size)
    return math.fabs(over) if limit.relation == "==" else over if limit.relation == "<=" else -over


def _row(cells: list[str], widths: list[int]) -> str:
    sides = "<<>>>>"
    return "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(cells, sides, widths, strict=True))


def _reasons(heading: str, reasons: dict[str, str]) -> Iterator[str]:
    """The `reasons`, which are keyed by method, under a heading. Methods with the same reason share a line."""
    groups: dict[str, list[str]] = {}
    for label, reason in reasons.items():
        name = label.split()[0]
        if reason.startswith(name + " "):
            reason = "It" + reason.removeprefix(name)
        groups.setdefault(reason, []).append(label)
    if groups:
        yield from ["", heading]
    for reason, labels in groups.items():
        yield from _wrapped(f"{', '.join(labels)}: {reason}", "  ")


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(text, WIDTH, initial_indent=indent, subsequent_indent=indent * 2)
