"""A model in SymPy's symbols, and R0 as a formula: the algebra of what `reproduction` does with numbers."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from epicontrol.errors import InputError
from epicontrol.language.expression.evaluate import evaluate, rewrite
from epicontrol.language.expression.tree import TIME, Expr, Name, Number
from epicontrol.model.equations import Equations, may_stay_symbols
from epicontrol.model.flat import at_means
from epicontrol.model.keys import ModelKeys
from epicontrol.model.reproduction import disease_free, idle_values, new_infections, without_infection
from epicontrol.model.structure import Structure

MOST_NODES = 40_000
"""In the rates, written out."""
MOST_CARRIERS, MOST_OPERATIONS, MOST_FACTORED = 16, 1500, 150
"""A formula is sought with up to so many infected compartments, given up past that length, and factored below this."""
SYMPY = {name: getattr(sp, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
SYMPY |= {"abs": sp.Abs, "min": sp.Min, "max": sp.Max}


class NextGeneration(NamedTuple):
    """The next-generation matrices, in SymPy. R0 is the spectral radius of F V⁻¹."""

    F: Any
    """The rates of new infection."""
    V: Any
    """The rates of moving on and of leaving."""
    compartments: list[str]
    """Those of the rows and the columns of both."""


class Formulas:
    """Its `equations` keep each parameter that is a number as a name. One that follows from others is written out."""

    def __init__(self, model: ModelKeys) -> None:
        flat = at_means(model)
        self.structure = Structure(Equations(flat, closed=False))
        if (size := sum(rate.size for rate in self.structure.system.rates.values())) > MOST_NODES:
            raise InputError(
                f"Written out, this model has {size:,} terms, and formulas are limited to {MOST_NODES:,}. "
                "Merge its strata, since the formulas have the same form with two as with many."
            )
        names = [name for name, source in flat.parameters.items() if isinstance(source, float)]
        names = may_stay_symbols(names, lambda free: not Equations(flat, free=free, closed=False).step_times)
        self.equations = Equations(flat, free=names, closed=False)

    def of(self, expr: Expr, values: Mapping[str, Any] = {}) -> Any:
        """`expr` in SymPy, with `values` for some names. A short decimal becomes a fraction, so that terms cancel."""
        known = {name: values.get(name, symbol(name)) for name in expr.names}

        def exact(node: Expr) -> Expr | None:
            if not isinstance(node, Number):
                return None
            known[name := repr(node.value)] = number(node.value)
            return Name(name)

        return sp.sympify(evaluate(rewrite(expr, exact), known, SYMPY))

    def r0(self, value: float) -> Any:
        """A formula that gives this `value`, or else the `NextGeneration`."""
        found = None
        for growth in (False, True):
            for state in self._disease_free():
                f, v = self._matrices(state, growth)
                if np.isclose(self._radius(f, v), value, rtol=1e-5):
                    formula = self._formula(f, v) if len(v[0, :]) <= MOST_CARRIERS else None
                    if formula is not None and np.isclose(self._number(formula), value, rtol=1e-5):
                        return _plain(formula)
                    return NextGeneration(_plain(f), _plain(v), self.structure.carriers)
                found = found or NextGeneration(_plain(f), _plain(v), self.structure.carriers)
        return found

    @cached_property
    def _numbers(self) -> dict[Any, float]:
        """The value of each symbol that R0 may hold."""
        values, found = disease_free(self.structure).values, self.equations.system().at_start()
        found |= {f"{name}*": values[name] for name in self.structure.system.states}
        return {_positive(name): float(own) for name, own in found.items()}

    def _number(self, expr: Any) -> Any:
        with suppress(TypeError):
            return np.array(expr.xreplace(self._numbers), dtype=float)
        return np.full(getattr(expr, "shape", ()), np.nan)

    def _radius(self, f: Any, v: Any) -> float:
        with suppress(np.linalg.LinAlgError):
            if np.linalg.eigvals(leaving := self._number(v)).real.min() > 0:
                return float(np.abs(np.linalg.eigvals(np.linalg.solve(leaving, self._number(f)))).max())
        return np.inf

    def _disease_free(self) -> Iterator[dict[str, Any]]:
        """The value of each name there, the likeliest first. In the last, S* stands for the value of S."""
        structure, system = self.structure, self.equations.system()
        start = {name: _positive(name) for name in system.given} | {TIME: number(system.start)}
        start |= {name: self.of(own, start) for name, own in system.initial.items()}
        start = {
            name: sp.factor(sp.nsimplify(own, rational=True))
            for name, own in without_infection(structure, start).items()
        }
        start |= {name: number(own) for name, own in idle_values(structure).items()}
        numbers, carriers = disease_free(structure), set(structure.carriers)
        others = {name: _positive(f"{name}*") for name in structure.compartments if name not in carriers}
        if numbers.at == "equilibrium":
            yield from ({**start, **own} for own in self._steady(start, others, numbers.values))
        yield start
        yield start | {name: own for name, own in others.items() if numbers.values[name] > 1e-9 * structure.population}

    def _steady(self, start: Mapping[str, Any], others: Mapping[str, Any], near: Mapping[str, Any]) -> Iterator[Any]:
        """The steady states with no infection, where their equations are linear. A total that is free is kept."""
        slopes, empty = self.equations.exponential.slopes(), 1e-9 * self.structure.population
        read = self.structure.system.feeding(self.structure.carriers)
        unknown = {name: own for name, own in others.items() if name in read and near[name] > empty}
        values = {**start, **dict.fromkeys(others.keys() & read, sp.S.Zero), **unknown}
        rates = [sp.factor(self.of(slopes[name], values)) for name in unknown]
        rates = [
            sp.numer(own / x if own.subs(x, 0) == 0 and own.diff(x, 2) != 0 else own)
            for own, x in zip(rates, unknown.values(), strict=True)
        ]
        totals = [sum(values[n] - start[n] for n in own if n in others) for own in self.structure.species.values()]
        for equations in (rates, [*rates, *totals], *([*rates, own] for own in totals)) if len(unknown) <= 8 else ():
            with suppress(ValueError):
                for found in sp.linsolve([sp.expand(own) for own in equations], *unknown.values()):
                    if not found.has(*unknown.values()):
                        yield values | dict(zip(unknown, map(sp.factor, found), strict=True))

    def _matrices(self, state: Mapping[str, Any], growth: bool) -> tuple[Any, Any]:
        structure, exponential = self.structure, self.equations.exponential
        x = {name: sp.Dummy(name, positive=True) for name in structure.carriers}
        named = {name: _positive(name) for name in state} | x
        at = {named[name]: own for name, own in state.items() if name not in x}
        slopes = exponential.slopes()
        new, whole = (
            sp.Matrix([self.of(rate, named) for rate in rates])
            .jacobian([*x.values()])
            .xreplace(dict.fromkeys(x.values(), sp.S.Zero))
            .xreplace(at)
            for rates in (new_infections(structure, growth, exponential), [slopes[name] for name in x])
        )
        return new.applyfunc(_tidy), (new - whole).applyfunc(_tidy)

    def _formula(self, f: Any, v: Any) -> Any:
        """From the matrix with small domain (Diekmann, Heesterbeek and Roberts, 2010), in its irreducible blocks."""
        entries = [row for row in range(f.rows) if any(f[row, :])]
        if sum(own != 0 for own in v) > 3 * v.rows + 8:
            return None
        stays = v.LUsolve(sp.eye(v.rows)[:, entries], iszerofunc=lambda own: own == 0)
        if sum(map(sp.count_ops, stays)) > MOST_OPERATIONS:
            return None
        stays, radii = stays.applyfunc(_tidy), []
        k = sp.Matrix([[_sum(f[row, :], stays[:, column]) for column in range(stays.cols)] for row in entries])
        for block in (k[own, own] for own in k.strongly_connected_components()):
            trial = {
                own: 1 + np.random.default_rng(n).random() for n, own in enumerate(sorted(block.free_symbols, key=str))
            }
            if block.rows == 1 or np.linalg.matrix_rank(np.array(block.xreplace(trial), dtype=float), rtol=1e-10) == 1:
                radii.append(min(own := block.trace(), _cancelled(own), key=sp.count_ops))
            elif block.rows == 2:
                a, b, c, d = block
                radii.append(
                    sp.sqrt(_tidy(b * c), evaluate=False)
                    if a == d == 0
                    else (a + d + sp.sqrt((a - d) ** 2 + 4 * _tidy(b * c))) / 2
                )
            else:
                return None
        radii = list(dict.fromkeys(radii))
        found = sp.Max(*radii, evaluate=False) if radii[1:] else sum(radii, sp.S.Zero)
        return found if sp.count_ops(found) <= MOST_OPERATIONS else None


def symbol(name: str) -> Any:
    return sp.Symbol(name, real=True)


def number(value: float) -> Any:
    return sp.Rational(f"{value:.6g}") if float(f"{value:.6g}") == value else sp.Float(value)


def _positive(name: str) -> Any:
    return sp.Symbol(name, positive=True)


def _plain(expr: Any) -> Any:
    """With symbols that assume nothing, as those of a user's `sympy.symbols` do."""
    return expr.xreplace({own: sp.Symbol(own.name) for own in expr.free_symbols})


def _sum(row: Any, column: Any) -> Any:
    """A term for each compartment that infects, as papers write it."""
    return sp.Add(*(_tidy(a * b) for a, b in zip(row, column, strict=True)))


def _tidy(expr: Any) -> Any:
    return sp.factor(expr) if sp.count_ops(expr) <= MOST_FACTORED and not expr.has(sp.Float) else expr


def _cancelled(expr: Any) -> Any:
    """As one fraction, where its terms share a denominator, as they do if a rate was set from R0 itself."""
    terms = sp.Add.make_args(expr)
    shared = set.intersection(*({*sp.Mul.make_args(sp.denom(own))} for own in terms))
    return sp.factor(sp.cancel(expr)) if any(own.is_Add for own in shared) and len(terms) <= 8 else expr
