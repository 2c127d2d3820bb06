"""`load`: the fit in a folder of results, from its fit.json or, for epicontrol 1.0, from its estimates."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epicontrol import fitting
from epicontrol.data.files import MAX_RESULT_BYTES, NO_FILE, read_bytes, read_text
from epicontrol.errors import Check, InputError
from epicontrol.language.steps import Steps
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions
from epicontrol.problems.results import FitResult, Recipe
from epicontrol.solving.check import SAMPLES, Checker
from epicontrol.study.file import read_keys, study_from
from epicontrol.study.folder import INDEX, is_changed
from epicontrol.study.outputs import as_text
from epicontrol.study.saving import as_folder
from epicontrol.study.stored_fit import FIT, OF_RESULT, from_text, solution_from

AGAIN = f"Restore the folder from a copy; or run its {INDEX} again with `epicontrol run`, and load that."
AGREEMENT = 1e-3
"""How nearly an older fit's figures must come out again."""


def load(folder: str | PathLike[str], *, study_folder: str | PathLike[str] | None = None) -> FitResult:
    """The fit in a folder that `save` or `epicontrol run` wrote, to forecast and plan from. Nothing is fitted again.

    Args:
        folder: The folder, or its `result.json`.
        study_folder: Only for results of epicontrol 1.0, which do not hold their data: the folder that the study file
            was in. By default the working folder.
    """
    path = as_folder(folder)
    path = path if path.name == INDEX else path / INDEX
    if not path.is_file():
        raise InputError(f"{NO_FILE} '{path}'. Name a folder that save or `epicontrol run` wrote.", ("folder",))
    keys, index = read_keys(path), json.loads(read_text(path, MAX_RESULT_BYTES))
    with _undamaged(path):
        _require_fit(index)
        if FIT not in index["files"]:
            start = Path() if study_folder is None else as_folder(study_folder, "study_folder")
            fit = _from_estimates(path.parent, keys, index["fit"], start)
        elif is_changed(path.parent, FIT, index["sha256"][FIT]):
            raise InputError(f"Its {FIT} is missing, or was changed after it was written. {AGAIN}")
        else:
            fit = from_text(read_bytes(path.with_name(FIT), MAX_RESULT_BYTES))
        return replace(fit, seconds=float(index["fit"]["seconds"]))


@contextmanager
def _undamaged(path: Path) -> Iterator[None]:
    """Any fault in what is read is the folder's."""
    try:
        yield
    except InputError as error:
        error.file = str(path)
        raise
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError, OSError) as error:
        cause = f"{type(error).__name__}: {error!s:.100}"
        raise InputError(
            f"The fit is damaged, or is from a later epicontrol ({cause}). {AGAIN}", file=str(path)
        ) from None


def _require_fit(index: Mapping[str, Any]) -> None:
    if "groups" in index:
        raise InputError("This study has a fit for each group. Name one of the folders in its groups folder.")
    if "fit" not in index:
        raise InputError("This holds no fit, and only a fit can be loaded. Read its CSV files with pandas.")
    if (status := index["fit"]["status"]) in ("infeasible", "failed"):
        raise InputError(f"Its fit is {status}, so there is no answer to load. {index['fit']['message']}")


def _from_estimates(folder: Path, keys: Mapping[str, Any], stored: Mapping[str, Any], start: Path) -> FitResult:
    """A fit of one whole run, from its figures in result.json and rates.csv. Its study's paths begin at `start`."""
    try:
        study = study_from({key: own for key, own in keys.items() if key != "forecast"}, start, folder.name)
    except InputError as error:
        if error.message.startswith(NO_FILE):
            error.message += (
                " This result is from before 2.0, so it holds only the path. Put the file back as it was, and give"
                ' the folder that the study file was in, as in load(folder, study_folder="studies").'
            )
        raise
    assert study.fit
    problem, method = study.fit, study.methods["fit"]
    if problem.pooled or "members" in stored or (method and method.matched(problem) != "run"):
        cure = f"Run its {INDEX} again with `epicontrol run`, and load that."
        raise InputError(f"This result is from before 2.0, and holds too little of such a fit. {cure}")
    bound, columns = problem.bind(), stored["columns"]
    constants = {symbol: float(stored["parameters"][name]) for symbol, name in bound.names.items()}
    reported = {key: tuple(stored[key]) for key in ("open", "validation")} | {"varying": stored["varying"]}
    answer = {
        "status": stored["status"],
        "cost": stored["loss"],
        "decisions": Decisions(constants, _rates(folder, bound)),
        "run": Checker(bound.describe(None, dict.fromkeys(stored["varying"], 0))).evenly(SAMPLES),
        "spreads": {name: own["sd"] or 0.0 for name, own in columns.items() if own["noise"]},
        "reported": reported,
    }
    told = {key: stored[key] for key in OF_RESULT if key in stored} | {"binding": tuple(stored["binding"])}
    told["checks"] = checks = tuple(Check(own["name"], own["passed"], own["detail"]) for own in stored["checks"])
    told["warnings"] = tuple(check.detail for check in checks if not check.passed)
    fit = fitting.restored(problem, Recipe(method, study.seed, False), solution_from(bound, answer), told)
    for name, own in fit.columns.items():
        old, floor = columns[name], 1e-9 * np.nansum(bound.data.numbers(name) ** 2)
        if own["rows"] != old["rows"] or not np.isclose(own["squared_error"], old["squared_error"], AGREEMENT, floor):
            cure = f"Put back the data that were fitted; or fit today's, by `epicontrol run` on this {INDEX}."
            raise InputError(f"{name} in {problem.data.source} is not what was fitted. {cure}", ("data",))
    return fit


def _rates(folder: Path, bound: BoundFit) -> dict[str, Steps]:
    """Each varying rate at its knots."""
    if not (rates := bound.without_data.rates):
        return {}
    if not (path := folder / "rates.csv").is_file():
        raise InputError(f"{NO_FILE} '{path}', which holds the fitted rates. {AGAIN}")
    table = pd.read_csv(path)
    return {
        name: Steps.of(rate.knots, np.interp(rate.knots, table["time"], table[as_text(name)]), linear=True)
        for name, rate in rates.items()
    }
