"""The grammar of objectives and limits, and how it lowers to extra states, peaks and Limits."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Self

from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import Period
from epicontrol.language.declaration import Declaration, OneOrMore, Positive, or_table
from epicontrol.language.expression.algebra import direction, slope
from epicontrol.language.expression.evaluate import rewrite
from epicontrol.language.expression.parse import OVER_TIME, normalise, parse, parse_relation
from epicontrol.language.expression.tree import ACROSS_CASES, TIME, ZERO, Call, Expr, Name, call, subscripted
from epicontrol.language.steps import Steps
from epicontrol.language.wording import listed
from epicontrol.model.equations import Equations, refuse
from epicontrol.model.structure import Structure
from epicontrol.model.system import System
from epicontrol.problems.description import SECOND, Description, Limit, Peak, SoftLimit, Span, register
from epicontrol.problems.extensive_form import across_cases, in_one_case
from epicontrol.problems.problem import require_on_grid
from epicontrol.simulation.faults import UNDERSHOOT


class StatedLimit(Declaration):
    """A limit that holds for part of the time, or that may be broken at a price.

    Args:
        limit: Such as "I <= 100".
        during: `[from, to]`, on the model's clock.
        penalty: Makes it soft. A plan's objective gains this times the integral of the excess, as a share of the bound.
    """

    limit: str
    during: Period | None = None
    penalty: Positive | None = None


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | dict) else value


Limits = Annotated[tuple[Annotated[StatedLimit, or_table("limit")], ...], OneOrMore(_listed)]


TINY_BOUND = 1e-9
"""A bound that is chosen may reach 0, and an excess is then a share of this."""
TAKEN = ("scenario", "folder", "status", "objective", "message")


class Goals:
    """Lowers expressions about a run over `span`, collecting the integrals and peaks that they name."""

    def __init__(self, equations: Equations, span: Span, free_end: bool = False) -> None:
        self._free_end = free_end
        self.equations = equations
        self.span = span
        self.integrals: dict[str, Expr] = {}
        self.peaks: dict[str, Peak] = {}
        self._windows: dict[str, Steps] = {}

    @classmethod
    def beside(cls, description: Description) -> Self:
        """For more goals than those that `description` has already."""
        system, own = description.system, description.structure.system
        goals = cls(description.structure.equations, (description.start, description.end))
        goals.integrals = {name: rate for name, rate in system.rates.items() if name not in own.rates}
        goals.peaks = dict(description.peaks)
        goals._windows = {name: steps for name, steps in system.inputs.items() if name.startswith("window(")}
        return goals

    def objective(self, text: str, maximize: bool) -> Expr:
        """The expression to minimise, to be read at the end of the run."""
        expr = self._at_end(self.equations.strata.scalar(parse(text)), self.span)
        expr = -expr if maximize else expr
        if not expr.names:
            raise InputError('This is a fixed number. Write what a plan costs, such as "integral(u**2)".')
        self._require_lower_peaks_better(expr)
        return expr

    def outcomes(self, texts: Mapping[str, str]) -> dict[str, Expr]:
        """Each resolved, but with its calls of `integral`, `peak` and their kin left for runs to answer."""

        def kept(node: Call) -> Expr:
            return Call(node.op, (self.equations.resolve(node.args[0]),)) if node.op in OVER_TIME else refuse(node)

        found = {}
        for name, text in texts.items():
            with at_key("outcomes", name):
                if name in TAKEN or not name.strip():
                    raise InputError(f"A name may not be blank, nor {listed(TAKEN, 'or')}. Choose another.")
                self._require_one_number(expr := self.equations.strata.scalar(parse(text)))
                found[name] = self.equations.resolve(expr, kept)
        return found

    def limits(self, stated: Sequence[StatedLimit]) -> list[Limit]:
        """The `stated` limits, lowered. One on a vector gives a limit for each stratum."""
        limits: dict[str, Limit] = {}
        for i, each in enumerate(stated):
            with at_key("subject_to", i):
                for limit in self._in_each_stratum(each):
                    text = f"{limit.text}{SECOND}{i + 1}" if limit.text in limits else limit.text
                    limits[text] = replace(limit, text=text, item=i)
        return list(limits.values())

    def hard_and_soft(self, stated: Sequence[StatedLimit]) -> tuple[list[Limit], list[SoftLimit]]:
        """The `limits`, apart by whether they have a penalty."""
        limits = self.limits(stated)
        soft = [self.softened(own, penalty) for own in limits if (penalty := stated[own.item].penalty)]
        return [own for own in limits if not stated[own.item].penalty], soft

    def softened(self, limit: Limit, penalty: float) -> SoftLimit:
        """Its excess is a share of its bound, or where that is 0, in its own units. One over time is integrated."""
        if across_cases(limit.value - limit.bound):
            message = "A soft limit is paid for in each case, and its mean is taken. Remove mean(...) or worst(...)."
            raise InputError(message, ("subject_to", limit.item))
        size = (
            call("sqrt", limit.bound**2 + TINY_BOUND**2)
            if limit.bound.names
            else abs(self.equations.value(limit.bound))
        )
        overs = [over / (size or 1) for over in limit.excesses(1)]
        if not limit.during:
            return SoftLimit(limit, register(self.peaks, "peak", Peak((ZERO, *overs), None)), penalty)
        excess = self._within(call("+", *(call("max", over, 0) for over in overs)), limit.during)
        return SoftLimit(limit, register(self.integrals, "integral", excess), penalty)

    def refuse_elimination(self, limits: Sequence[Limit], structure: Structure) -> None:
        """Refuse a limit of 0 on the infected. Infections decay exponentially, and never get there."""
        for limit in limits:
            terms = limit.value.args if isinstance(limit.value, Call) and limit.value.op == "+" else [limit.value]
            infected = all(isinstance(term, Name) and term.name in structure.multiplying for term in terms)
            if infected and limit.bound == ZERO and limit.relation != ">=":
                message = f"{limit.subject} never reaches exactly 0. Ask for a small number, such as one person."
                raise InputError(message, ("subject_to", limit.item))

    def floors(self, structure: Structure) -> list[Limit]:
        """The limits that keep every compartment from being drained."""
        return [
            Limit(f"{name} >= 0", Name(name), ">=", ZERO, self.span, stated=False, tolerance=UNDERSHOOT)
            for name in structure.drainable
        ]

    def extend(self, system: System) -> System:
        """`system` with a state for each integral."""
        return replace(
            system,
            rates={**system.rates, **self.integrals},
            initial={**system.initial, **{name: system.initial.get(name, ZERO) for name in self.integrals}},
            inputs={**system.inputs, **self._windows},
        )

    def _in_each_stratum(self, stated: StatedLimit) -> Iterator[Limit]:
        """A limit's copy for each stratum, but for those that nothing chosen can affect, as where a weight is 0."""
        left, relation, right = parse_relation(stated.limit)
        strata = self.equations.strata
        one, other = (
            (strata.expand(side).extent for side in (left, right)) if strata.labels.crossed else [strata.vector] * 2
        )
        if one.axes and other.axes and set(one.axes).isdisjoint(other.axes):
            cure = f"sum(x, {other.axes[0]}) adds over that axis. For a value in each, write sum(x, {one.axes[0]})."
            raise InputError(f"The left side has {one}, and the right {other}. {cure}")
        each = strata.each(left, right)
        found = [(place, limit) for place, (a, b) in each if (limit := self._limit(stated, a, relation, b, not place))]
        if not found:
            raise InputError("Nothing that is chosen can change this limit. It must read a compartment or control.")
        for place, limit in found:
            text, subject = subscripted(f"{limit.text} ", *place), f"{limit.subject} in {', '.join(place)}"
            yield replace(limit, text=text, subject=subject) if place else limit

    def _limit(self, stated: StatedLimit, left: Expr, relation: str, right: Expr, alone: bool) -> Limit | None:
        """One scalar limit, with what is chosen on its left; None if nothing chosen affects it.

        It is `alone` if it has no strata.
        """
        with at_key("during"):
            span = self._during(stated)
        during: Span | None = span
        if once := _has_summary([left, right]):
            value, bound, during = self._at_end(left, span), self._at_end(right, span), None
        else:
            value = self._at_each_time(_without_worst(left) if relation == "<=" else left)
            bound = self._at_each_time(_without_worst(right) if relation == ">=" else right)
        model = self.equations.model
        known = {TIME, *self.equations.known_inputs(), *model.parameters} - self.equations.chosen
        known -= {TIME} if once and self._free_end else set()
        decided = [side.names - known for side in (value, bound)]
        if not any(decided):
            over = self.equations.value(value - bound) * (-1 if relation == ">=" else 1)
            if not alone and (over > 0 or (over and relation == "==")):
                raise InputError("In some stratum this is broken, and nothing that is chosen can change it there.")
            return None
        if not decided[0]:
            value, bound, relation = bound, value, {"<=": ">=", ">=": "<="}.get(relation, relation)
        if relation == "==" and during and (decided[0] | decided[1]) - {*model.controls, *self.equations.chosen}:
            raise InputError("'==' can hold only for integrals, final values or controls. Use '<=' or '>='.")
        for excess in {"<=": [value - bound], ">=": [bound - value]}.get(relation, [value - bound, bound - value]):
            self._require_lower_peaks_better(excess)
        subject = re.split("<=|>=|==|[≤≥]", normalise(stated.limit))[0 if decided[0] else -1].strip()
        when = f" {self.equations.clock.spell(*span)}" if span != self.span else ""
        return Limit(stated.limit, value, relation, bound, during, subject=subject, when=when)

    def _during(self, stated: StatedLimit) -> Span:
        """The part of the span in which a limit holds."""
        if stated.during is None:
            return self.span
        clock, (start, end) = self.equations.clock, self.span
        first, last = (clock.time(when) for when in stated.during)
        if not max(first, start) < min(last, end):
            raise InputError(
                f"This must be [from, to] with some time between {clock.label(start)} and {clock.label(end)}. "
                "Its times are on the model's clock."
            )
        for time in (span := (max(first, start), min(last, end))):
            require_on_grid(self.equations.model, time - start, f"{time:g}")
        return span

    def _at_end(self, expr: Expr, span: Span) -> Expr:
        """Arithmetic on `integral`, `final` and `peak`, as an expression to be read at the end of the run."""
        self._require_one_number(expr)
        return self.equations.resolve(expr, lambda node: self._lower_summary(node, span))

    def _require_one_number(self, expr: Expr) -> None:
        for name in sorted(_names_outside_summaries(expr)):
            if self.equations.resolve(Name(name)).names - {*self.equations.free, *self.equations.held.values()}:
                raise InputError(
                    f"{name} changes with time, but one number is needed here. "
                    f"Put it inside integral(...), final(...) or peak(...)."
                )

    def _lower_summary(self, node: Call, span: Span) -> Expr:
        """What stands for one call of `integral`, `final`, `peak`, `mean` or `worst` at the end of the run."""
        if node.op in ACROSS_CASES:
            return self._across_cases(node.op, self._at_end(node.args[0], span))
        if node.op not in OVER_TIME or node.op == "time_of_peak":
            return self.equations.resolve(node)
        if node.op != "integral" and (within := _without_worst(node.args[0])) != node.args[0]:
            return self._across_cases("worst", self._lower_summary(Call(node.op, (within,)), span))
        inner = self._at_each_time(node.args[0])
        if node.op == "final":
            if span[1] != self.span[1]:
                raise InputError("final(...) is read at the end of the run, so `during` cannot narrow it.")
            return inner
        if node.op == "peak":
            return register(self.peaks, "peak", Peak((inner,), span))
        if not across_cases(inner := self._within(inner, span)):
            return register(self.integrals, "integral", inner)
        self._require_linear_in_means(inner)
        return self._across_cases("mean", register(self.integrals, "integral", in_one_case(inner)))

    def _within(self, rate: Expr, span: Span) -> Expr:
        """`rate` during `span`, and otherwise 0."""
        window = Steps.constant(0).then(Steps.of(span, [1, 0]))
        return rate if span == self.span else register(self._windows, "window", window) * rate

    def _at_each_time(self, expr: Expr) -> Expr:
        """An expression that is read at each time. It may hold `mean`, but no summary over time."""

        def mean(node: Call) -> Expr:
            if node.op == "worst" and self.equations.model.uncertain:
                raise InputError('Put worst(...) outside, as in "worst(integral(I))" or "worst(I) <= 100".')
            return (
                self._across_cases(node.op, self._at_each_time(node.args[0]))
                if node.op in ACROSS_CASES
                else refuse(node)
            )

        return self.equations.resolve(expr, mean)

    def _across_cases(self, op: str, inner: Expr) -> Expr:
        if not self.equations.model.uncertain.keys() & self.equations.free.keys():
            raise InputError(
                f"{op}(...) is taken over the cases of [model.uncertain], and needs a plan for a model that has some. "
                f"Over time, use {'integral' if op == 'mean' else 'peak'}(...); over strata, sum(...)."
            )
        return Call(op, (inner,)) if inner.names else inner

    def _require_linear_in_means(self, integrand: Expr) -> None:
        """Refuse an integrand that is not linear in `mean(...)`. If it is, each case can keep its own integral."""
        marked = rewrite(integrand, lambda node: Name("(mean)") if node in across_cases(integrand) else None)
        shared = {"(mean)", TIME, *self.equations.model.controls, *self.equations.known_inputs(), *self._windows}
        if slope(marked, "(mean)") is None or marked.names - shared:
            raise InputError('Put mean(...) outside the integral, as in "mean(integral(I**2))".')

    def _require_lower_peaks_better(self, expr: Expr) -> None:
        """Refuse `peak` or `worst` where `expr`, which is to be kept low, does not rise with it.

        The program has a variable that bounds it from above. That equals it only if a higher one is never better.
        """
        equations = self.equations
        signs = dict.fromkeys(equations.model.compartments, 1)
        signs |= {name: 1 for name in expr.names if name.startswith("cumulative(")}
        signs |= {name: 1 for name, (lower, _) in equations.bounds.items() if equations.value(lower) >= 0}
        signs |= {
            name: 1
            for name in {*equations.free, *equations.held.values()} & expr.names
            if equations.value(Name(name)) > 0
        }
        inner = {**self.integrals, **{name: peak.value for name, peak in self.peaks.items()}}
        tops = dict.fromkeys(expr.names & set(self.peaks), expr)
        for number, node in enumerate(node for node in across_cases(expr) if node.op == "worst"):
            inner[key := f"worst({number})"] = node.args[0]
            tops[key] = rewrite(expr, dict[Expr, Expr]({node: Name(key)}).get)
        for key, outer in tops.items():
            if direction(outer, key, signs, inner) != 1:
                op = "peak" if key in self.peaks else "worst"
                cure = ' To raise the lowest case, minimize "worst(-final(S))".' if op == "worst" else ""
                raise InputError(
                    f"{op}(...) may stand only where smaller is better: in what is minimised, or on the low "
                    f'side of a limit. To keep a value up, write it without {op}, as in "S >= 100".{cure}'
                )


def _without_worst(expr: Expr) -> Expr:
    """Without a `worst` around it."""
    return expr.args[0] if isinstance(expr, Call) and expr.op == "worst" else expr


def _has_summary(exprs: Iterable[Expr]) -> bool:
    return any(isinstance(node, Call) and node.op in OVER_TIME for expr in exprs for node in expr.walk())


def _names_outside_summaries(expr: Expr) -> frozenset[str]:
    """The names that are not inside `integral`, `final` or `peak`."""
    if not isinstance(expr, Call):
        return expr.names
    return frozenset() if expr.op in OVER_TIME else frozenset().union(*map(_names_outside_summaries, expr.args))
