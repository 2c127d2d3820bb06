"""A plan as the best of its local optima.

`solving/multistart.py` finds those coarsely, and the winners are finished.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from epicontrol.nlp.layout import has_corners
from epicontrol.problems.description import Decisions, Description
from epicontrol.solving import optimum
from epicontrol.solving.candidates import Efforts
from epicontrol.solving.check import Outcome
from epicontrol.solving.feasibility import not_beaten
from epicontrol.solving.meshing import TooLarge, first_mesh
from epicontrol.solving.method import Context, Solve, Tally
from epicontrol.solving.multistart import SAME, MultiStart, Optimum
from epicontrol.solving.solution import Solution
from epicontrol.solving.starts import inside

NEAR = 0.05
"""Another strategy is reported if its cost is within this share of the best."""
RIVAL = 0.25
"""If another optimum is within this share, the plan's neighbours in a scan get searches of their own."""
MOST_LEADS = 2
"""So many rivals are tried again, if the problem is solved again for more cases; later on, only close ones."""


class Search:
    """No start is known to be near the optimum, or there are other guesses to try beside it."""

    def applies(self, description: Description, context: Context) -> bool:
        return context.start is None or bool(context.guesses)

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        setup = optimum.prepare(description, context)
        search = MultiStart(setup.optimiser, setup.runs, context)
        guesses = [own for own in (context.start, *context.guesses) if own]
        setup = replace(setup, best=_best_of(setup, guesses))
        if not search.mesh:
            return _in_full(setup, search, guesses, context)
        answers: list[Solution] = []
        if not setup.best.holds and not (context.start is None and search.pool.holds):
            if (first := optimum.from_starts(setup, guesses, context)).infeasible:
                return first
            answers, guesses = [first], [first.outcome.decisions, *(own for own in guesses if own is not context.start)]
        if context.start:
            search.follow(guesses, abs(setup.best.cost))
        else:
            search.explore(guesses)
        finished = [(own, answer) for own in search.winners() if (answer := _finished(setup, search, own))]
        if not (answers := [*answers, *(answer for _, answer in finished)]):
            answers = [optimum.from_starts(setup, [*(own.decisions for own in search.winners()), *guesses], context)]
        if (best := _best(setup, search, answers)).infeasible:
            return best
        if context.start is None:
            equal = [own for own, answer in finished if answer.cost <= best.cost + SAME * abs(best.cost)]
            context.effort.tally = search.tally(equal, len(answers) - len(finished))
        rivalled = any(own.cost <= best.cost + RIVAL * abs(best.cost) for own in search.optima[1:])
        if trail := best.reported.get("trail"):
            best = best.reporting(trail=replace(trail, unrivalled=not rivalled))
        return replace(best, leads=_leads(search, best, NEAR / 2 if context.start else RIVAL))


def _best_of(setup: optimum.Setup, guesses: Sequence[Decisions]) -> Outcome:
    """The best constant policy; or a guess that keeps the limits and beats it, once that is put on the plan's steps."""
    optimiser = setup.optimiser
    if not optimiser.description.step or not guesses:
        return setup.best
    efforts = Efforts(optimiser.description)
    outcomes = [optimiser.checker.check(efforts.nearest(guess)) for guess in guesses]
    return min([setup.best, *(own for own in outcomes if own.holds)], key=lambda own: own.rank)


def _in_full(setup: optimum.Setup, search: MultiStart, guesses: Sequence[Decisions], context: Context) -> Solution:
    """A problem that is too large for coarse solves is solved whole from each start."""
    starts = list(guesses) if context.start else search.starts(guesses)
    if (first := optimum.from_starts(setup, starts[:1], context)).infeasible:
        return first
    others = (setup.optimiser.first_answer([inside(setup.optimiser.description, start)]) for start in starts[1:])
    best = _best(setup, search, answers := [first, *filter(None, others)])
    if context.start is None:
        reached = sum(own.cost <= best.cost + SAME * abs(best.cost) for own in answers)
        context.effort.tally = Tally(search.pool.simulated, max(len(starts), 1), reached)
    return best


def _finished(setup: optimum.Setup, search: MultiStart, coarse: Optimum) -> Solution | None:
    """The checked optimum that a coarse one leads to."""
    optimiser, description = setup.optimiser, setup.optimiser.description
    # Where doing nothing is best, a cost of all but 0 would set the scale.
    gains = not setup.best.holds or coarse.cost < setup.best.cost - optimiser.accuracy.margin(setup.best.cost)
    paused = not (optimiser.method.single or optimiser.backend.extend or has_corners(description))
    with suppress(TooLarge):
        if gains and paused:
            mesh = first_mesh(description, setup.best.run, optimiser.method, search.speeds)
            if answer := optimiser.continued(coarse.decisions, mesh):
                return answer
        return optimiser.first_answer([inside(description, coarse.decisions)])
    return None


def _best(setup: optimum.Setup, search: MultiStart, answers: Sequence[Solution]) -> Solution:
    """With the `alternatives` that come near it and differ in kind. Among equals, one beyond doubt is the best."""
    if answers[0].infeasible:
        return answers[0]
    optimiser, ranked = setup.optimiser, sorted(answers, key=lambda answer: answer.cost)
    equal = [own for own in ranked if own.cost <= ranked[0].cost + optimiser.accuracy.margin(ranked[0].cost)]
    best = not_beaten(optimiser, next((own for own in equal if own.optimal), equal[0]), setup.best)
    kinds = [best]
    for other in (own for own in ranked if own.cost <= best.cost + NEAR * abs(best.cost)):
        if all(search.differ(other.outcome.decisions, known.outcome.decisions) for known in kinds):
            kinds.append(other)
    best = best if "prices" in best.reported else optimum.priced(best, optimiser, setup.constant)
    return replace(best, alternatives=tuple(kinds[1:]))


def _leads(search: MultiStart, best: Solution, share: float) -> tuple[Decisions, ...]:
    """The best coarse optima of other kinds, within this `share` of the best cost."""
    others = (own for own in search.optima if search.differ(own.decisions, best.outcome.decisions))
    return tuple(own.decisions for own in others if own.cost <= best.cost + share * abs(best.cost))[:MOST_LEADS]
