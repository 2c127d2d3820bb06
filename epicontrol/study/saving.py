"""A result from Python as the folder that `epicontrol run` would write for its study."""

import logging
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

from epicontrol.errors import InputError
from epicontrol.language.declaration import parse_toml
from epicontrol.methods import as_method
from epicontrol.problems.analysis_results import CostEffectivenessResult
from epicontrol.problems.closed_loop import ClosedLoop
from epicontrol.problems.fit import Fit
from epicontrol.problems.onward import Onward
from epicontrol.problems.results import ClosedLoopResult, FitResult, ForecastResult, Result
from epicontrol.problems.sequel import Sequel
from epicontrol.study import folder
from epicontrol.study.file import Study
from epicontrol.study.outputs import ScenarioOutputs, outputs
from epicontrol.study.solve import solve

log = logging.getLogger("epicontrol")


def as_folder(given: Any, key: str = "folder") -> Path:
    if not isinstance(given, str | PathLike) or not str(given) or "\0" in str(given):
        raise InputError(f'This must be the path of a folder, such as "out/flu", not {given!r:.60}.', (key,))
    return Path(given).expanduser()


def save(result: Result, where: str | PathLike[str], title: str | None) -> None:
    out = as_folder(where)
    if not isinstance(title, str | None):
        raise InputError("This must be text in quotes.", ("title",))
    results = [own.with_posterior() if isinstance(own, FitResult) else own for own in _leading_to(result)]
    study = _study(results, title or out.resolve().name)
    files = outputs(study, results, ScenarioOutputs()).files
    # Data remember their file's name, but not its folder. One of that name here may be that file.
    read = [out / own.source for own in (study.data, study.data.truth)] if study.data else []
    try:
        with folder.locked(out):
            folder.require_usable(out, files, read)
            notes = folder.write(out, files, read)
    except InputError as error:
        raise InputError(error.message.replace(folder.FLAG, ""), ("folder",)) from None
    for note in notes:
        log.warning("%s", note)


def _leading_to(result: Result) -> list[Result]:
    """The results that this one goes on from, in the order of solving, and then itself."""
    before: Result | None = None
    if isinstance(result, ClosedLoopResult | CostEffectivenessResult):
        plan = result.plan if isinstance(result, ClosedLoopResult) else None
        before = plan or result.problem.result or result.problem.control.fit
    elif isinstance(result.problem, Onward):
        before = result.problem.fit
    elif isinstance(result, ForecastResult) and not result.members:
        before, recipe = result.problem.result, result.recipe
        if not before and not recipe.extended:  # A forecast from a Fit keeps no result of it, and a study has one.
            before = solve(result.problem.fit, as_method(recipe.method), seed=recipe.seed)
    return [*(_leading_to(before) if before else ()), result]


def _study(results: list[Result], title: str) -> Study:
    """The study that asks for these results. Its keys hold the data themselves."""
    last, problems = results[-1], [own.problem for own in results]
    keys = {"title": title, **parse_toml(last.problem.to_toml()), "seed": last.recipe.seed}
    for own in results:
        if method := as_method(own.recipe.method):
            solved = own.problem.follows if isinstance(own.problem, Sequel) else own.problem
            keys[solved.section]["method"] = method.written()
    first = problems[0]
    fit = first if isinstance(first, Fit) else getattr(first, "fit", None)
    data = fit.data if isinstance(fit, Fit) else None
    credits = dict.fromkeys(filter(None, (data.credit, data.truth.credit))) if data else {}
    return Study(
        keys=keys,
        folder=Path(),
        title=title,
        seed=last.recipe.seed,
        model=first.model,
        data=data,
        problems=[own for own in problems if not isinstance(own, ClosedLoop)],
        methods={own.problem.section: as_method(own.recipe.method) for own in results},
        post_fit_overrides=None,
        published=None,
        credit=" ".join(credits) or None,
        warnings=[f"The study in {folder.INDEX} would not give this again, since {why}." for why in _unsaid(results)],
        closed_loop=last.problem if isinstance(last, ClosedLoopResult) else None,
    )


def _unsaid(results: list[Result]) -> Iterator[str]:
    """What Python can ask for, and one study cannot."""
    if any(own.recipe.extended for own in results):
        yield "it cannot hold extend"
    if len({own.recipe.seed for own in results}) > 1:
        yield "it has one seed, and these results had several"
    if isinstance(last := results[-1], ForecastResult) and last.members:
        yield "it holds only the ensemble's first member"
    for problem in (own.problem for own in results):
        if isinstance(problem, Onward) and problem.fit and problem.model != problem._model_after(problem.fit):
            yield "it holds the model as it was fitted, and not the changes after that"
