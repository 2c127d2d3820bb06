"""Pontryagin's conditions for a plan, in SymPy and as LaTeX.

Limits are adjoined directly, as in Hartl, Sethi and Vickson (1995), SIAM Review 37(2): 181.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import sympy as sp

from epicontrol.errors import InputError
from epicontrol.language.expression.tree import TIME, ZERO, Name
from epicontrol.model.formulas import Formulas, symbol
from epicontrol.model.latex import Typeset, aligned, equation, latex, name_of, rate_of
from epicontrol.problems.description import Description, Limit
from epicontrol.problems.goals import Goals, StatedLimit

MOST_STATES = 100


def _costates(states: Sequence[str], others: Sequence[str]) -> dict[str, Any]:
    """A symbol for each state: a λ, unless the model has one that would look the same."""
    taken = {name_of(name) for name in (*states, *others)}
    letter = "\\lambda" if taken.isdisjoint(f"\\lambda_{{{name_of(name)}}}" for name in states) else "\\hat{\\lambda}"
    return {name: Typeset(f"{letter}_{{{name_of(name)}}}", real=True) for name in states}


class OptimalitySystem:
    """The Hamiltonian's `terms`, and each state's `costates` symbol, `adjoints` rate and `ends` value.

    They are for the objective as it was stated, so a costate is what one more in a state would add to that.
    `path` and `once` pair each limit's multiplier with what must not be positive, over time and at the end.
    """

    def __init__(
        self,
        formulas: Formulas,
        description: Description,
        objective: str,
        stated: Sequence[StatedLimit],
        free_end: bool = False,
    ) -> None:
        self.formulas, self.description, equations = formulas, description, formulas.equations.copy()
        self.free_end, goals = free_end, Goals(equations, (description.start, description.end), free_end)
        cost, (limits, soft) = goals.objective(objective, description.maximize), goals.hard_and_soft(stated)
        limits += [Limit(n, value, "<=", Name(n), own.during) for n, own in goals.peaks.items() for value in own.values]
        limits += [Limit(name, Name(name), ">=", ZERO, goals.span) for name in formulas.structure.drainable]
        self.system = system = equations.system()
        self._require_classical()
        self.sign, self.spans = -1 if description.maximize else 1, dict[Any, Any]()
        self.peaks = {
            name: Typeset(f"\\hat{{p}}_{{{number}}}", real=True) for number, name in enumerate(goals.peaks, 1)
        }
        totals = {
            name: Typeset(f"\\mathcal{{J}}_{{{number}}}", real=True) for number, name in enumerate(goals.integrals, 1)
        }
        named = self.peaks | totals
        self.integrals = {totals[name]: formulas.of(rate, named) for name, rate in goals.integrals.items()}
        self.objective = self.sign * formulas.of(sum((own.penalty * own.excess for own in soft), cost), named)
        self.path, self.once = dict[Any, Any](), dict[Any, Any]()
        for limit in limits:
            kind, letter = (self.path, "\\hat{\\mu}") if limit.during else (self.once, "\\hat{\\nu}")
            multiplier = Typeset(f"{letter}_{{{len(kind) + 1}}}", real=True)
            kind[multiplier] = formulas.of(limit.value - limit.bound, named) * (-1 if limit.relation == ">=" else 1)
            self.spans[multiplier] = limit
        self.at_end = self.objective + self.sign * sum(own * excess for own, excess in self.once.items())
        self.costates = _costates(system.states, system.given)
        self.terms = [self.at_end.diff(total) * rate for total, rate in self.integrals.items()]
        self.terms += [self.costates[name] * formulas.of(rate) for name, rate in system.rates.items()]
        self.terms += [self.sign * own * excess for own, excess in self.path.items()]
        self.adjoints = {name: -self._slope(name) for name in system.states}
        self.ends = {name: self.at_end.diff(symbol(name)) for name in system.states}

    def _require_classical(self) -> None:
        if (count := len(self.system.states)) > MOST_STATES:
            raise InputError(
                f"The conditions are printed for up to {MOST_STATES} states, not {count:,}. Merge some strata."
            )
        if self.system.delays:
            raise InputError("With a delay, the conditions read the future too. Write it as a compartment with stages.")

    def _slope(self, name: str) -> Any:
        """The Hamiltonian's, with the terms of each flow gathered as papers do."""
        slope, gathered = sp.Add(*(term.diff(symbol(name)) for term in self.terms)), dict[Any, Any]()
        for costate in self.costates.values():
            for part in sp.Add.make_args(slope.diff(costate)):
                factor, rest = part.as_coeff_Mul()
                gathered[rest] = gathered.get(rest, 0) + factor * costate
        own = slope.xreplace(dict.fromkeys(self.costates.values(), 0))
        return sp.Add(own, *(rest * weight for rest, weight in gathered.items()))

    def stationary(self, control: str) -> Any:
        """Where the Hamiltonian's slope by a control is 0, if it is a parabola that surely opens the right way."""
        u, slope = symbol(control), self._slope(control)
        bend = slope.diff(u)
        values = {symbol(name): own for name, own in self.system.constants.items()}
        values |= {symbol(name): sp.Dummy(positive=True) for name in self.formulas.structure.compartments}
        values |= {own: sp.Dummy(positive=True) for own in (*self.path, *self.once)}
        if bend.has(u) or not (self.sign * bend.xreplace(values)).is_positive:
            return None
        return -slope.xreplace({u: 0}) / bend

    def sections(self, shaped: Sequence[str]) -> Iterator[str]:
        """As LaTeX. The `shaped` controls are not free at each time."""
        euler, best = self.system.euler, "maximis" if self.description.maximize else "minimis"
        yield from self._problem(best)
        yield "\\section*{The Hamiltonian}"
        yield aligned([equation("\\mathcal{H}", *(sp.Mul(own, evaluate=False) for own in self.terms if own != 0))])
        yield "\\section*{The adjoint equations}"
        yield aligned(equation(rate_of(self.costates[n].name, euler), own) for n, own in self.adjoints.items())
        yield "On the right, and in the Hamiltonian, the costates are those at $t + \\Delta t$." if euler else ""
        ends = (f"${self.costates[name].name}(t_f) = {latex(own)}$" for name, own in self.ends.items())
        yield f"At the end, {', '.join(ends)}."
        for name, own in self.formulas.equations.stages.names.items():
            arrival = self.costates[name] + (len(own) + 1) * self.costates[own[0]]
            yield f"The costate of a person who has just entered ${name_of(name)}$ is ${latex(arrival)}$."
        yield from self._multipliers()
        yield f"\\section*{{The controls}}\nAt each time, the controls {best}e $\\mathcal{{H}}$ within their bounds."
        for name in self.formulas.equations.bounds:
            yield from self._control(name, name in shaped)
        for name in self.description.structure.equations.held:
            yield f"The chosen value of ${name_of(name)}$ is held fixed in these conditions."

    def _problem(self, best: str) -> Iterator[str]:
        start, end = f"{self.description.start:g}", f"{self.description.end:g}"
        total = "\\sum_{t < t_f} \\Delta t" if self.system.euler else f"\\int_{{{start}}}^{{t_f}}"
        until = "an end $t_f$ that is chosen" if self.free_end else f"$t_f = {end}$"
        yield f"\\section*{{The problem}}\nUp to {until}, {best}e"
        rows = [equation("\\mathcal{J}", self.objective)]
        rows += [
            f"{own.name} &= {total} \\left({latex(rate)}\\right){' dt' if not self.system.euler else ''}"
            for own, rate in self.integrals.items()
        ]
        yield aligned(rows) + "\nOutside an integral, a state is read at $t_f$."
        if self.description.start > self.system.start:
            reached = (
                f"${name_of(n)} = {latex(self.formulas.of(self.description.system.initial[n]))}$"
                for n in self.costates
                if n in self.description.system.initial
            )
            yield f"The plan starts at $t = {start}$, by which the model has reached {', '.join(reached)}."
        for multiplier, excess in (self.path | self.once).items():
            limit = self.spans[multiplier]
            span = ["t_f" if time == self.description.end else f"{time:g}" for time in limit.during or ()]
            when = f"for ${span[0]} \\le t \\le {span[1]}$" if span else "at $t_f$"
            sides = ("=", "") if limit.relation == "==" else ("\\le", " \\ge 0")
            yield f"The limit ${latex(excess)} {sides[0]} 0$ holds {when},"
            yield f"with the multiplier ${multiplier.name}{sides[1]}$."

    def _multipliers(self) -> Iterator[str]:
        if self.path or self.once:
            yield "A multiplier is 0 wherever its limit does not bind."
        if self.path:
            yield "Where a limit on the states alone begins or ceases to bind,"
            yield "its multiplier may hold an impulse, and the costates then jump."
        for peak in self.peaks.values():
            rate = sp.Add(*(term.diff(peak) for term in self.terms))
            yield f"The peak ${peak.name}$ is chosen too, so"
            yield f"${latex(self.at_end.diff(peak))} + \\int \\left({latex(rate)}\\right) dt = 0$."
        if self.free_end:
            yield f"Unless $t_f$ is on a bound, $\\mathcal{{H}}(t_f) = {latex(-self.at_end.diff(symbol(TIME)))}$."

    def _control(self, name: str, shaped: bool) -> Iterator[str]:
        u, slope = name_of(name), self._slope(name)
        lower, upper = (latex(self.formulas.of(own)) for own in self.formulas.equations.bounds[name])
        rows, note = [equation(f"\\frac{{\\partial \\mathcal{{H}}}}{{\\partial {u}}}", slope)], ""
        if shaped:
            note = f"${u}$ has a shape of its own, so only changes that keep that shape are weighed by this slope."
        elif (inner := self.stationary(name)) is not None:
            rows.append(
                f"{{{u}}}^* &= \\min\\left\\{{{upper}, \\max\\left\\{{{lower}, {latex(inner)}\\right\\}}\\right\\}}"
            )
        elif not slope.has(symbol(name)):
            low, high = (lower, upper)[:: self.sign]
            note = f"${u}$ is bang-bang: ${low}$ where this switching function is positive, "
            note += f"and ${high}$ where it is negative. It is singular where that stays 0."
        else:
            note = f"This slope is 0 wherever ${lower} < {u} < {upper}$."
        yield f"{aligned(rows)}\n{note}"
