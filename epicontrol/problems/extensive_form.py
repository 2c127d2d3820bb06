"""One policy for several cases: the description of an uncertain model, written out with a copy of it for each."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from epicontrol.language.expression.evaluate import rewrite, substitute
from epicontrol.language.expression.tree import (
    ACROSS_CASES,
    ZERO,
    Call,
    Expr,
    Name,
    Number,
    call,
    labels_in,
    stem,
    subscripted,
)
from epicontrol.model.structure import Structure
from epicontrol.problems.description import Description, Limit, Peak, register
from epicontrol.simulation.cases import Cases


def across_cases(expr: Expr) -> list[Call]:
    """Each `mean` and `worst` in `expr`."""
    return list(dict.fromkeys(node for node in expr.walk() if isinstance(node, Call) and node.op in ACROSS_CASES))


def on_mean(description: Description, limit: Limit) -> bool:
    """Whether a limit reads a mean over the cases."""
    peaks = [peak.value for name, peak in description.peaks.items() if name in limit.names]
    return any(node.op == "mean" for expr in (limit.value, limit.bound, *peaks) for node in across_cases(expr))


def in_one_case(expr: Expr) -> Expr:
    """With each `mean` and `worst` taken over that case alone."""
    found = across_cases(expr)
    return rewrite(expr, lambda node: in_one_case(node.args[0]) if isinstance(node, Call) and node in found else None)


def extensive_form(description: Description, cases: Cases, states: np.ndarray) -> Description:
    """The deterministic equivalent of an uncertain `description`, with its states and limits copied for each case.

    `states` (cases × states) are their values at the start. A limit's copies keep its text.
    """
    return _ExtensiveForm(description, cases).described(states)


def _name_in_case(name: str, case: int) -> str:
    label = f"case {case + 1}"
    return subscripted(name, label) if "(" in name else subscripted(stem(name), *labels_in(name), label)


class _CopiedStructure(Structure):
    """What solvers and checks read of a structure, in the names of the copies."""

    def __init__(self, original: Structure, meanings: list[dict[str, Expr]]) -> None:
        self._original, self._meanings = original, meanings
        cases = range(len(meanings))
        self._origins = {_name_in_case(name, k): (name, k) for k in cases for name in original.compartments}
        self.equations, self.system, self.population = original.equations, original.system, original.population
        self.compartments = list(self._origins)
        for key in ("infected", "multiplying", "drainable"):
            vars(self)[key] = [_name_in_case(name, k) for k in cases for name in getattr(original, key)]

    def outward(self, name: str) -> dict[str, Expr]:
        origin, case = self._origins[name]
        return {key: substitute(rate, self._meanings[case]) for key, rate in self._original.outward(origin).items()}


class _ExtensiveForm:
    """`meanings[k]` maps each state and uncertain parameter to its copy or its value in case k."""

    def __init__(self, description: Description, cases: Cases) -> None:
        self.original, self.cases, self.peaks = description, cases, dict[str, Peak]()
        self.possible: list[int] = np.flatnonzero(cases.possible).tolist()
        system = description.system
        differing = {*description.structure.system.states, *cases.values}
        # An integral of the controls alone is the same in every case, so all of them read the first's.
        self.per_case = [name for name, rate in system.rates.items() if ({name} | rate.names) & differing]
        self.meanings: list[dict[str, Expr]] = [
            {name: Name(_name_in_case(name, k if name in self.per_case else 0)) for name in system.states}
            | {name: Number(float(values[k])) for name, values in cases.values.items()}
            for k in range(len(cases))
        ]

    def described(self, states: np.ndarray) -> Description:
        original, system = self.original, self.original.system
        rates, initial, moves = {}, {}, system.start_moves(original.held)
        for k, state in enumerate(states.tolist()):
            for (name, rate), value in zip(system.rates.items(), state, strict=True):
                if name in self.per_case or not k:
                    copy = _name_in_case(name, k)
                    rates[copy], initial[copy] = self._in_case(k, rate), value + self._in_case(k, moves.get(name, ZERO))
        objective = self._mean(original.objective)
        limits = dict.fromkeys(
            replace(limit, value=self._in_case(k, limit.value), bound=self._in_case(k, limit.bound))
            for limit in original.limits
            for k in self.possible
        )
        return replace(
            original,
            structure=_CopiedStructure(original.structure, self.meanings),
            system=replace(system, rates=rates, initial=initial, constants={}),
            objective=objective,
            limits=tuple(limits),
            peaks=self.peaks,
            soft=(),
        )

    def _in_case(self, case: int, expr: Expr) -> Expr:
        """`expr` in the names of one `case`. A `mean` or a `worst` in it reads every case."""
        meaning: Mapping[str, Expr] = self.meanings[case]

        def rule(node: Expr) -> Expr | None:
            if isinstance(node, Name) and (peak := self.original.peaks.get(node.name)):
                return self._peak(Peak((self._in_case(case, peak.value),), peak.during))
            if isinstance(node, Call) and node.op == "worst":
                copies = dict.fromkeys(self._in_case(k, node.args[0]) for k in self.possible)
                return self._peak(Peak(tuple(copies), None))
            if isinstance(node, Call) and node.op == "mean":
                return self._mean(node.args[0])
            return meaning.get(node.name) if isinstance(node, Name) else None

        return rewrite(expr, rule)

    def _mean(self, expr: Expr) -> Expr:
        """The weighted mean of `expr` over the cases.

        A term that is the same in all, such as a control's cost, comes once.
        """
        if isinstance(expr, Call) and expr.op in ("+", "neg"):
            return call(expr.op, *map(self._mean, expr.args))
        weights = {k: float(weight) for k, weight in enumerate(self.cases.weights) if weight}
        terms = [self._in_case(k, expr) for k in weights]
        return terms[0] if len(set(terms)) == 1 else call("+", *map(partial(call, "*"), weights.values(), terms))

    def _peak(self, peak: Peak) -> Name:
        return register(self.peaks, "peak", peak)
