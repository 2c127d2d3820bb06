"""What a plan reports of its chances, whichever method made it: the probability, the bands and the time for review."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicontrol.errors import Check, SolveError
from epicontrol.inference.chances import HELD, Chances, chances, review_time
from epicontrol.inference.worlds import Worlds
from epicontrol.language.wording import chance, few, figure, listed, percent
from epicontrol.model.feedback import INSTEAD
from epicontrol.model.strata import collapse_strata
from epicontrol.problems.control import USUAL, Control
from epicontrol.problems.description import Decisions
from epicontrol.problems.results import Plan
from epicontrol.reductions.chance import draws_for
from epicontrol.solving.check import Outcome, tightest
from epicontrol.solving.uncertain import spread

SIDES = {"<=": "at most", ">=": "at least", "==": "no further off than"}


class Odds:
    """`idle` is how doing `nothing` fares in the first draws of the `worlds`."""

    def __init__(self, worlds: Worlds, problem: Control, nothing: Decisions) -> None:
        self.worlds, self.problem, self.level = worlds, problem, problem.level or USUAL
        self.idle = chances(worlds, worlds.draw(draws_for(self.level), 0), nothing, self.level)

    def test(self, outcome: Outcome) -> Chances:
        if isinstance(outcome, Chances):
            return outcome
        return chances(self.worlds, self.idle.drawn, outcome.decisions, self.level)

    def reported(self, plan: Plan, tested: Chances, rows: np.ndarray) -> Plan:
        """`plan`, with all that follows from how it was `tested`."""
        description, for_draws = self.worlds.description, plan.runs is tested.runs
        if tested.fault:
            raise SolveError(f"{tested.fault} Narrow the bounds of what is estimated, or what is uncertain.")
        review = review_time(self.worlds, tested) if self.worlds.rates and self.problem.hard_limits else None
        if review is not None:  # The rates cannot drift before the data end.
            review = min(max(review, self.problem.fit.solution.bound.last_observed), description.end)
        how = {"method": "draws", "cases": None, "fresh_draws": len(tested.drawn), **(plan.uncertainty or {})}
        sentences = [plan.message, *self._costs(plan, tested, for_draws), *self._rates(review)]
        return replace(
            plan,
            message=" ".join(sentences),
            probability=tested.probability,
            review_by=None if review is None else description.clock.moment(review),
            outcomes={**(plan.outcomes or {}), "probability": tested.probability},
            baseline=plan.baseline and {**plan.baseline, "probability": self.idle.probability},
            uncertainty={**how, "probability": tested.level if for_draws else None},
            checks=(*self._checks(tested, for_draws, review), *plan.checks),
            tables={**spread(description.structure, tested.runs, rows), **plan.tables},
            drawn_runs=tested.runs,
            drawn_idle_runs=None if self.idle.fault else self.idle.runs,
        )

    def _costs(self, plan: Plan, tested: Chances, for_draws: bool) -> Iterator[str]:
        """What safety costs, or why the plan has not bought it."""
        if not for_draws:
            yield "It was made for the best fit alone." if self.problem.fit else "This method aims at no probability."
        elif tested.level < self.level:
            safest = (
                f"No safer {'rule' if plan.rule else 'plan'} was found, though"
                if self.worlds.description.controls
                else "Here"
            )
            yield f"{safest} the aim was {percent(self.level)}."
        best = plan.best_fit
        if best and plan.objective is not None and self.problem.hard_limits and best["probability"] < tested.level:
            whose = "the best fit" if self.problem.fit else "the means"
            dearer = plan.cost - self.worlds.description.stated(best["objective"]) > 0.005 * abs(plan.cost)
            if self.worlds.description.controls and dearer:
                yield (
                    f"Its objective is {figure(plan.objective, 3)}, against {figure(best['objective'], 3)} for a "
                    f"plan made for {whose} alone, whose probability is {chance(best['probability'])}."
                )

    def _rates(self, review: float | None) -> Iterator[str]:
        if not self.worlds.rates:
            return
        clock, fit = self.worlds.description.clock, self.problem.fit
        held, last = fit.unstated_futures, clock.label(fit.solution.bound.last_observed)
        stated, strata = [name for name in self.worlds.rates if name not in held], self.problem.model.strata
        futures = {f"to stay as on {last}": held, "to follow the stated future": stated}
        parts = [f"{few(collapse_strata(names, strata))} {future}" for future, names in futures.items() if names]
        until = f"; review it by {clock.label(review)}" if review is not None else ""
        yield f"It takes {listed(parts)}{until}."

    def _checks(self, tested: Chances, for_draws: bool, review: float | None) -> Iterator[Check]:
        description, count = self.worlds.description, f"{len(tested.drawn):,} fresh draws"
        if self.problem.hard_limits:
            enough = tested.probability >= self.level
            held = f"Every limit holds to {percent(HELD)} in {chance(tested.probability)} of {count}"
            cure = "Act sooner, allow stronger measures, or prepare for more than the limit."
            if not for_draws:
                cure = f"Plan with {INSTEAD}." if self.problem.level else "Leave out probability = false."
            risk = f"The chance that a limit is broken is {chance(1 - tested.probability)}. {cure}"
            yield Check("Probability", enough, f"{held}." if enough else risk)
        if review is not None and review < description.end:
            yield Check(
                "Review",
                False,
                f"The probability assumes that the rates do not drift. If they drift as they have, it lasts only until "
                f"{description.clock.label(review)}. Fit and plan again by then.",
            )
        for reading in tightest(tested.readings) if for_draws else ():
            limit, side = reading.limit, SIDES[reading.limit.relation]
            found = f"{limit.subject} is {side} {figure(reading.value, 6)}, against {figure(reading.bound, 6)}"
            yield Check(limit.label, True, f"In {percent(tested.level)} of the draws, {found}.")
