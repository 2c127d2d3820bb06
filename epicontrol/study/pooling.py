"""A study with `by` and `pool`: the job that fits each group alone, so that each can then borrow from the others."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

from epicontrol import fitting
from epicontrol.inference.pooling import Borrowed, Evidence, borrowed
from epicontrol.problems.fit import Fit
from epicontrol.solving.method import Settings
from epicontrol.study.file import Study
from epicontrol.study.scenarios import Scenario
from epicontrol.study.sequence import backtest_of, fit_key
from epicontrol.work.jobs import Job, answered, piece

log = logging.getLogger("epicontrol")

Origin = float | date | None
"""That of a backtest, as the rows have their times; or None for the study's own fit."""
Asked = tuple[Study, list[Scenario]]


def pooling_job(groups: Sequence[Asked]) -> Job[list[Asked]]:
    """The groups, with what each of their studies borrows. A scenario borrows from the same scenario elsewhere."""
    variants = [{None: study, **{each.name: each.study for each in scenarios}} for study, scenarios in groups]
    known: dict[Any, list[dict[Origin, Borrowed]]] = {}
    for name in dict.fromkeys(name for own in variants for name in own):
        pooling = [own for own in variants if name in own and (fit := own[name].fit) and fit.pooled]
        studies = [own[name] for own in pooling]
        if studies and (key := tuple((fit_key(own), *_origins(own)) for own in studies)) not in known:
            known[key] = yield from _borrowing_job(studies)
        for own, taken in zip(pooling, known[key] if studies else (), strict=True):
            own[name] = replace(own[name], borrowed=taken)
    return [
        (own[None], [replace(each, study=own[each.name]) for each in scenarios])
        for own, (_, scenarios) in zip(variants, groups, strict=True)
    ]


def _origins(study: Study) -> dict[Origin, float | None]:
    """Each with its time on the study's own clock."""
    problem = backtest_of(study)
    return {None: None} | ({problem.fit.clock.moment(time): time for time in problem.origin_times()} if problem else {})


def _borrowing_job(studies: Sequence[Study]) -> Job[list[dict[Origin, Borrowed]]]:
    """What each study borrows at each origin, from the others' fits to what was known then."""
    origins, found = [_origins(study) for study in studies], [dict[Origin, Borrowed]() for _ in studies]

    def at(origin: Origin) -> Job[None]:
        log.info("Fitting each group alone%s", "" if origin is None else f", as known on {origin}")
        groups = [group for group, own in enumerate(origins) if origin in own]
        answers = yield (_evidence_job(studies[group], origins[group][origin]) for group in groups)
        pooled = [fit.pooled for group in groups if (fit := studies[group].fit)]
        evidence = [own if isinstance(own, Evidence) else None for own in answers]
        for group, own in zip(groups, borrowed(pooled, evidence), strict=True):
            found[group][origin] = Borrowed(own.priors) if origin is None else own

    for answer in (yield map(at, dict.fromkeys(origin for own in origins for origin in own))):
        answered(answer)
    return found


def _evidence_job(study: Study, time: float | None) -> Job[Evidence | None]:
    assert study.fit
    fit = problem.fit_at(time) if time is not None and (problem := backtest_of(study)) else study.fit
    return (yield from piece(_evidence, fit, Settings(study.methods["fit"], seed=study.seed)))


def _evidence(fit: Fit, settings: Settings) -> Evidence | None:
    result = fitting.persistent_fit(fit, settings)
    return Evidence.of(result) if result.ok else None
