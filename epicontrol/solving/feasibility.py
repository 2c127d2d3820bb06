"""From starts to a checked optimum; or, by minimising the violation of the limits, to why there is none."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.language.expression.tree import Expr, Name, Number, call
from epicontrol.language.wording import figure, listed
from epicontrol.problems.description import Decisions, Description, Limit, Peak, Variable
from epicontrol.solving.check import Checker, Outcome, Reading, by_text
from epicontrol.solving.meshing import TooLarge, size_of
from epicontrol.solving.optimiser import Optimiser
from epicontrol.solving.refine import Accuracy
from epicontrol.solving.solution import Solution, infeasible

log = logging.getLogger("epicontrol")


MET = 1e-6
"""A limit that needs less slack than this share of its size can be met."""
MOST_NAMED = 3
"""The strata that a message names for one limit."""


@dataclass(frozen=True)
class Compromise:
    """The decisions that break the limits least, and the texts of those that they still break."""

    outcome: Outcome
    broken: list[str]

    def reading(self, text: str) -> Reading:
        return by_text(self.outcome)[text]


Scout = Callable[[Optimiser, Sequence[Decisions], Collection[str]], Iterable[Decisions]]
"""Given some starts and the texts of some limits, better starts from which to break those limits least."""


def compromise(
    optimiser: Optimiser, scout: Scout | None, starts: Sequence[Decisions], loosened: Collection[str]
) -> Compromise | None:
    """Give slack to the `loosened` limits, hold the others, and minimise the total slack."""
    log.info("Looking for the nearest way to meet the limits")
    readings = by_text(optimiser.checker.glance(starts[0])).values()
    slacks = {f"slack({i})": r for i, r in enumerate(readings) if r.limit.text in loosened}
    elastic = replace(
        optimiser,
        checker=Checker(_elastic(optimiser.description, slacks)),
        backend=replace(optimiser.backend, added_costs=False),
        accuracy=Accuracy(states=1e-4, cost=1e-4, negligible=1e-4, least_size=1),
        warm=False,
    )
    answers: list[Solution] = []

    def with_slack(start: Decisions) -> Decisions:
        excesses = {text: max(r.excess * r.size, 0) for text, r in by_text(optimiser.checker.glance(start)).items()}
        needed = {name: excesses[r.limit.text] / r.size + 0.01 for name, r in slacks.items()}
        return replace(start, constants={**start.constants, **needed})

    def unscouted() -> Iterator[Decisions]:
        # If the other limits conflict by themselves, a large model takes minutes to fail again in full.
        costly = scout and len(slacks) < len([own for own in readings if own.limit.stated]) and _is_large(optimiser)
        for start in map(with_slack, [] if answers or costly else starts):
            # A further start is worth refining only if it soon does clearly better.
            if not answers or ((rough := elastic.rough(start)) and rough.cost < 0.98 * answers[0].cost):
                yield start

    for start in chain(map(with_slack, scout(optimiser, starts, loosened) if scout else ()), unscouted()):
        if answer := elastic.first_answer([start]):
            answers.append(answer)
            if answer.cost < MET:
                break
    if not answers:
        return None
    best = min(answers, key=lambda answer: answer.cost)
    found = best.outcome.decisions
    own = replace(found, constants={name: found.constants[name] for name in optimiser.description.constants})
    broken = [reading.limit.text for name, reading in slacks.items() if found.constants[name] > MET]
    return Compromise(optimiser.checker.check(own, best.mesh), broken)


def _is_large(optimiser: Optimiser) -> bool:
    return optimiser.method.single and size_of(optimiser.description, 0).intertwined


def explain(
    description: Description,
    joint: Compromise,
    loosening: Callable[[Collection[str]], Compromise | None],
    extended: bool = False,
) -> Solution:
    """For each limit, the nearest value that can be reached while the others hold, which `loosening` it finds.

    A limit on each stratum is loosened in all of them at once. In one alone that seldom helps, and takes long to fail.
    """
    items = {limit.text: limit.item for limit in description.limits if limit.stated}
    nearest: dict[str, float | None] = dict.fromkeys(items)
    labels, sentences, outcomes = [], list[str](), []
    for item in dict.fromkeys(items.values()):
        texts = [text for text in items if items[text] == item]
        alone = joint if len(texts) == len(items) else loosening(texts)
        found = alone or joint
        if not (broken := [text for text in texts if text in found.broken] or (texts if alone else [])):
            continue
        readings = sorted(map(found.reading, broken), key=lambda reading: -reading.excess)
        nearest |= {reading.limit.text: reading.value for reading in readings}
        company = " while the rest hold" if alone and len(broken) == 1 else " in a compromise"
        for reading in readings[:MOST_NAMED]:
            labels.append(f'"{reading.limit.label}"')
            sentences += _how_near(description, reading, found.outcome, company if len(items) > 1 else "")
        if len(readings) > MOST_NAMED:
            labels.append(f"the same limit in {len(readings) - MOST_NAMED} more")
            sentences.append("The result's nearest has the value in each stratum.")
        outcomes.append(found.outcome)
    chosen, cure = "values of the estimates", "or widen the bounds"
    if description.kind == "plan":
        chosen, held = "plan of this shape" if description.forms else "plan", description.structure.equations.held
        cure = f"widen the bounds {'in choose or ' if held else ''}of a control, or start earlier"
    together = (" together" if len(labels) > 1 else "") + (" within the constraints of extend" if extended else "")
    advice = f"Loosen {'a' if len(items) > 1 else 'the'} limit{' or the shape' if description.forms else ''}, {cure}."
    message = " ".join(
        [f"The search found no {chosen} that could meet {listed(labels)}{together}.", *sentences, advice]
    )
    return infeasible(outcomes[0], message, nearest)


def _how_near(description: Description, reading: Reading, outcome: Outcome, company: str) -> Iterator[str]:
    limit = reading.limit
    if broken_at_start(description, reading):
        value = outcome.run.of(limit.value)[0]
        yield f'"{limit.text}" is already broken at the start, where {limit.subject} is {figure(value)}.'
    best = {"<=": "lowest", ">=": "highest", "==": "nearest"}[limit.relation]
    noun = {"<=": "cap", ">=": "floor"}.get(limit.relation, "value") if limit.during else "value"
    yield f"The {best} {noun} found for {limit.subject}{company} is {figure(reading.value)}."


def broken_at_start(description: Description, reading: Reading) -> bool:
    limit = reading.limit
    at_start = reading.times[0] == description.start and description.settled_at_start(limit)
    return bool(at_start and reading.excesses[0] > limit.tolerance)


def peaks_read(description: Description, names: Collection[str]) -> dict[str, Peak]:
    """Those among `names`, and those that they read. Any other would be an unknown with nothing to hold it down."""
    read = set(names)
    for name, peak in reversed(list(description.peaks.items())):
        read |= peak.value.names if name in read else set()
    return {name: peak for name, peak in description.peaks.items() if name in read}


def least_violation(description: Description, sized: Outcome, loosened: Collection[str]) -> Description:
    """The plan whose cost is 1 plus the worst excesses of the `loosened` limits. As peaks, they suit every search."""
    peaks: dict[str, Peak] = {}
    for reading in (reading for reading in sized.readings if reading.limit.text in loosened):
        limit, size = reading.limit, reading.size if 0 < reading.size < float("inf") else 1.0
        values: tuple[Expr, ...] = peaks[key].values if (key := f"excess({limit.text})") in peaks else (Number(1.0),)
        peaks[key] = Peak((*values, *(1 + excess for excess in limit.excesses(size))), limit.during)
    limits = tuple(limit for limit in description.limits if limit.text not in loosened)
    read = [*(limit.names for limit in limits), *(value.names for peak in peaks.values() for value in peak.values)]
    objective = call("+", *map(Name, peaks), Number(1.0 - len(peaks)))
    peaks = peaks_read(description, frozenset().union(*read)) | peaks
    return replace(description, objective=objective, limits=limits, peaks=peaks, maximize=False)


def _elastic(description: Description, slacks: dict[str, Reading]) -> Description:
    loosened = {reading.limit.text: Name(name) * reading.size for name, reading in slacks.items()}
    limits: list[Limit] = []
    for limit in description.limits:
        if (slack := loosened.get(limit.text)) is None:
            limits.append(limit)
            continue
        if limit.relation != ">=":
            limits.append(_shifted(limit, "<=", slack))
        if limit.relation != "<=":
            limits.append(_shifted(limit, ">=", -slack))
    return replace(
        description,
        system=replace(description.system, constants={**description.system.constants, **dict.fromkeys(slacks, 0.0)}),
        objective=call("+", *map(Name, slacks)),
        limits=tuple(limits),
        series=(),
        rates={name: replace(rate, smoothness=0.0) for name, rate in description.rates.items()},
        peaks=peaks_read(description, {name for limit in limits for name in limit.names}),
        constants={**description.constants, **dict.fromkeys(slacks, Variable((0.0, np.inf), size=1.0))},
        maximize=False,
    )


def _shifted(limit: Limit, relation: str, slack: Expr) -> Limit:
    """The slack goes on the side of the value, so that a violation is still measured against the stated bound."""
    return replace(limit, relation=relation, value=limit.value - slack)


def search(optimiser: Optimiser, starts: Sequence[Decisions], best: Outcome, scout: Scout | None = None) -> Solution:
    """`best` is the best simple candidate, such as a constant policy. No answer that it beats is optimal."""
    if not best.run.finite and best.fault:
        raise SolveError(best.fault)
    if (fallback := optimiser.fallback) is None:
        return _search(optimiser, starts, best, scout)
    with suppress(SolveError, TooLarge):
        return _search(optimiser, starts, best, scout)
    effort, other = optimiser.effort, "multiple shooting" if fallback.name == "shooting" else fallback.name
    log.info("Single shooting found no answer; trying %s", other)
    effort.switch_to(fallback)
    effort.choice = f"Single shooting was tried first and found no answer, so {other} took over."
    try:
        return _search(replace(optimiser, method=fallback, fallback=None), starts, best, scout)
    except TooLarge as error:
        raise SolveError(f"Single shooting found no checked answer, and {other} cannot take over. {error}") from None


def _search(optimiser: Optimiser, starts: Sequence[Decisions], best: Outcome, scout: Scout | None) -> Solution:
    extended = optimiser.backend.extend is not None
    answer = optimiser.first_answer(starts) if best.holds else None
    stated = [limit.text for limit in optimiser.description.limits if limit.stated]
    if answer is None and (extended or not best.holds or _passed(best)):
        if found := compromise(optimiser, scout, starts[:2], stated) if stated else None:
            settled = _settled(optimiser, scout, found) if found.broken else found
            if isinstance(settled, Solution):
                return settled
            nearest = settled.outcome.decisions
            answer = optimiser.first_answer([nearest] if best.holds else [starts[0], nearest, *starts[1:]])
            if answer is None and (broken := _passed(settled.outcome)):
                return explain(optimiser.description, Compromise(settled.outcome, broken), lambda _: None, extended)
        elif not best.holds:
            answer = optimiser.first_answer(starts)
    if answer is None:
        raise SolveError(_failure(optimiser, best))
    return not_beaten(optimiser, answer, best)


def _passed(outcome: Outcome) -> list[str]:
    """The stated inequalities that it passes, if only by a hair. The check allows that, but a solver does not."""
    return [
        text
        for text, own in by_text(outcome).items()
        if own.limit.stated and own.limit.relation != "==" and own.excess > 10 * MET
    ]


def _settled(optimiser: Optimiser, scout: Scout | None, joint: Compromise) -> Solution | Compromise:
    """Why the limits are infeasible; or a way to meet them all, if loosening each in turn comes upon one."""
    tried = list[Compromise | None]()

    def alone(texts: Collection[str]) -> Compromise | None:
        tried.append(compromise(optimiser, scout, [joint.outcome.decisions], texts))
        return tried[-1]

    why = explain(optimiser.description, joint, alone, optimiser.backend.extend is not None)
    return next((own for own in tried if own and not own.broken), why)


def not_beaten(optimiser: Optimiser, answer: Solution, best: Outcome) -> Solution:
    """The answer; or if the `best` simple candidate keeps the limits for less, what that leads to."""
    if optimiser.backend.extend or best.violation:
        return answer
    margin = optimiser.accuracy.margin(best.cost)
    if answer.cost > best.cost + margin:
        again = replace(optimiser, warm=True).first_answer([best.decisions])
        answer = again if again and again.cost < answer.cost else answer
    if answer.cost > best.cost + margin:
        return replace(answer, outcome=best).doubted("IPOPT found only answers that are worse than its own start")
    # Where the candidate is itself the optimum, it is the more exact: IPOPT's barrier keeps it off the bounds.
    return replace(answer, outcome=best) if best.cost <= answer.cost else answer


def _failure(optimiser: Optimiser, best: Outcome) -> str:
    if best.fault:
        return f"{best.fault} No choice within the bounds was found that avoids this."
    reasons = "; ".join(dict.fromkeys(optimiser.effort.failures))
    other = "shooting" if optimiser.method.name == "collocation" else "collocation"
    added = " Check that the constraints added by extend can be met." if optimiser.backend.extend else ""
    return (
        f'No checked answer was found: {reasons}.{added} Try method = "{other}" or tighter bounds, '
        "and read the solver's log with --verbose."
    )
