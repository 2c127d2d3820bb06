"""`[fit.varying]`: rates that change with time. Their knots, any basis of terms, and how they go on after the data."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import product
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainValidator, StrictBool, model_validator

from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import Clock, Time, every, merge, moment, subdivide
from epicontrol.language.declaration import (
    Bounds,
    Declaration,
    Formula,
    FrozenDict,
    NotNegative,
    Positive,
    Whole,
    Written,
    choice,
    formula,
    identifier,
    is_list,
    one_or_more,
    require_known,
    require_table,
    whole,
)
from epicontrol.language.expression.algebra import as_text
from epicontrol.language.expression.evaluate import evaluate, substitute
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import NUMPY, OPERATORS, TIME, Call, Expr, Name, Number
from epicontrol.language.steps import Steps
from epicontrol.model.equations import Equations
from epicontrol.problems.problem import require_on_grid, require_size

MAX_TERMS = 500
FAMILIES = ["each", "polynomial", "exponential", "logistic"]
LOGISTIC = ("(1 - tanh((t - at) / (2 * width))) / 2", "(1 + tanh((t - at) / (2 * width))) / 2")
"""A fall and a rise. Written with tanh, they never overflow."""

_VALUES = Written(Time, [Time], {"from": Time, "to": Time, "count": Whole})
_TERM = Written(
    Formula,
    {"each": Formula, str: _VALUES},
    {"polynomial": Whole},
    {"exponential": _VALUES},
    {"logistic": {"at": _VALUES, "width": _VALUES}},
)
TERMS = Written(_TERM, [_TERM])


@dataclass(frozen=True)
class Basis:
    """The functions of time whose weighted sum is a varying rate: `exprs`, with their `names` as text.

    `inputs` are the steps in time that they read. Unless `signed`, no coefficient is negative. Each of `limits` is a
    linear constraint (a, b) on the coefficients c, that a · c <= b.
    """

    names: tuple[str, ...]
    exprs: tuple[Expr, ...]
    inputs: Mapping[str, Steps]
    signed: bool
    limits: tuple[tuple[np.ndarray, float], ...] = ()

    def at(self, times: np.ndarray, used: Any = slice(None)) -> np.ndarray:
        """The design matrix (times × terms), of all terms or of those that are `used`."""
        values = {TIME: times, **{name: steps.at(times) for name, steps in self.inputs.items()}}
        positions = np.arange(len(self.exprs))[used]
        found = np.empty((len(positions), len(times)))
        with np.errstate(all="ignore"):
            for row, position in zip(found, positions, strict=True):
                row[:] = evaluate(self.exprs[position], values, NUMPY)
        return found.T


def basis_entries(value: Any) -> tuple[Any, ...]:
    """Validates `basis`: a list of expressions and tables, which is frozen as it is written."""
    if not isinstance(value, tuple | None) and not one_or_more(value):  # `replace` passes the default, an empty tuple.
        raise InputError('Give at least one term, as in ["1", "exp(-t / 10)"].')
    frozen = _frozen(one_or_more(value))
    count = 0
    for position, entry in enumerate(frozen):
        with at_key(position):
            count += sum(math.prod(map(len, values.values())) for _, values in _templates(entry, None))
    if count > MAX_TERMS:
        raise InputError(f"This has {count:,} terms, and the limit is {MAX_TERMS}. Use fewer.")
    return tuple(frozen)


def bind_basis(written: tuple[Any, ...], signed: bool, equations: Equations, unknowns: list[str]) -> Basis:
    """The `written` entries as terms on the model's clock. None may read one of the fit's `unknowns`."""
    terms: dict[str, Expr] = {}
    for position, entry in enumerate(written):
        with at_key(position):
            for template, values in _templates(entry, equations.clock):
                meanings = tuple(
                    (name, _term_name(name, equations, unknowns))
                    for name in sorted(parse(template).names - set(values))
                )
                terms |= _expanded_terms(template, tuple((name, tuple(own)) for name, own in values.items()), meanings)
    read = {name for expr in terms.values() for name in expr.names} - {TIME}
    return Basis(tuple(terms), tuple(terms.values()), {n: equations.known_inputs()[n] for n in read}, signed)


def _term_name(name: str, equations: Equations, unknowns: list[str]) -> Expr:
    """What a name in a term resolves to. It may depend only on time and fixed parameters."""
    if name in equations.model.parameters or name in equations.model.definitions:
        equations = Equations(equations.model, unknowns)  # So that an unknown is not taken for its first guess.
    meaning = equations.resolve(Name(name))
    for other in sorted(meaning.names - {TIME}):
        if other in equations.chosen or other not in equations.model.parameters:
            cure = 'To try several values, write { each = "exp(-t / tau)", tau = [10, 20] }.'
            raise InputError(f"A term may read t and fixed parameters, but not {other}. {cure}")
    return meaning


@lru_cache(maxsize=64)
def _expanded_terms(
    template: str | float, values: tuple[tuple[str, tuple[float, ...]], ...], meanings: tuple[tuple[str, Expr], ...]
) -> Mapping[str, Expr]:
    """The terms of a `template`, by their text, for each combination of the `values` of its own names.

    `meanings` resolve its other names. It is cached, since many regions and origins share one basis.
    """
    for node in parse(template).walk():
        if isinstance(node, Call) and node.op not in OPERATORS | NUMPY:
            raise InputError(f"A term may read t and fixed parameters, but not {node.op}(...). Remove it.")
    choices = product(*([(name, Number(value)) for value in own] for name, own in values))
    written = [substitute(parse(template), dict(choice)) for choice in choices]
    return {as_text(expr): substitute(expr, dict(meanings)) for expr in written}


def _templates(entry: Any, clock: Clock | None) -> Iterator[tuple[str | float, dict[str, list[float]]]]:
    """An entry's expressions, each with the values that its own names take."""
    if not isinstance(entry, Mapping):
        yield formula(entry), {}
        return
    if "each" not in require_table(entry):
        require_known(entry, FAMILIES)
        if len(entry) != 1:
            raise InputError("Name one family in each table, as in { polynomial = 2 }.")
    family = "each" if "each" in entry else next(iter(entry))
    with at_key(family):
        if family == "polynomial":
            degree = whole(entry[family])
            yield "t^k", {"k": _values({"from": 0, "to": degree, "count": degree + 1}, clock)}
        elif family == "exponential":
            yield "exp(-t / tau)", {"tau": _values(entry[family], clock)}
        elif family == "logistic":
            values = _named_values(require_table(entry[family]), ["at", "width"], clock)
            yield from ((template, values) for template in LOGISTIC)
        else:
            names = parse(formula(entry[family])).names
    if family == "each":
        own = {identifier(key): value for key, value in entry.items() if key != family}
        require_known(own, sorted(names))
        yield entry[family], _named_values(own, list(own), clock)


def _named_values(table: Mapping[str, Any], keys: list[str], clock: Clock | None) -> dict[str, list[float]]:
    require_known(table, keys)
    found = {}
    for key in keys:
        with at_key(key):
            found[key] = _values(table.get(key), clock)
    return found


def _values(value: Any, clock: Clock | None) -> list[float]:
    """One, a list, or evenly spaced. A date counts as its time, or as 0 until there is a clock."""

    def time(when: Any) -> float:
        if isinstance(when := moment(when), date):
            return clock.time(when) if clock else 0.0
        return when

    if not isinstance(value, Mapping):
        found = [time(each) for each in one_or_more(value)]
    else:
        require_known(value, ["from", "to", "count"])
        count = min(whole(value.get("count", 0)), 100 * MAX_TERMS) if len(value) == 3 else 0
        found = np.linspace(time(value["from"]), time(value["to"]), count).tolist() if count else []
    if not found:
        raise InputError("Give a value, a list, or { from = 10, to = 30, count = 20 }.")
    return found


def _frozen(value: Any) -> Any:
    if isinstance(value, Mapping):
        return FrozenDict({key: _frozen(item) for key, item in value.items()})
    if isinstance(value, np.generic):
        return value.item()
    return tuple(map(_frozen, value)) if is_list(value) or isinstance(value, range) else value


FUTURES = ("fading", "damped", "hold", "mean", "trend")
MAX_KNOTS = 20_000
HALVINGS = 8
MOST_CURVATURE_ERROR, MOST_PIECES = 2e-3, 16
"""An interval is cut, into at most so many pieces, until no term is further than this share from its chord."""

Future = Annotated[str, choice(*FUTURES, "basis")]


class Varying(Declaration):
    """A rate that changes with time, and is linear between its knots.

    Args:
        bounds: `[lower, upper]`.
        step: The time between knots. By default the fit's.
        smoothness: m in the penalty m/2 ∫ (d rate/dt)² dt. By default the fit's.
        drift: The standard deviation of its change in one unit of time, which a forecast's quantiles then assume.
        future: How it goes on after the fitted rows. By default the fit's.
        basis: Terms whose weighted sum gives its values at the knots: expressions of `t`, or tables of `each`,
            `polynomial`, `exponential` or `logistic`.
        signed: Whether the terms' coefficients may be negative.
        per: With "stratum" or an axis, one for each of those, though it is declared as one number.
    """

    bounds: Bounds = (0.0, math.inf)
    step: Positive | None = None
    smoothness: NotNegative | None = None
    drift: Positive | None = None
    future: Future | None = None
    basis: Annotated[tuple[Any, ...], PlainValidator(basis_entries), TERMS] = ()
    signed: StrictBool = False
    per: Annotated[str | None, Written(Literal["stratum"], str)] = None

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if not self.bounds[0] < self.bounds[1]:
            raise InputError("Write [lower, upper], with lower below upper. To fix a rate, do not let it vary.")
        if self.drift and not 1e-100 < self.drift < 1e100:
            raise InputError("Write the rate's typical change in one unit of time, such as 0.01.", ("drift",))
        if self.signed and not self.basis:
            raise InputError("This is about the coefficients of a basis. Give one, or remove it.", ("signed",))
        return self

    @property
    def penalty(self) -> float | None:
        """The smoothness that is stated, or that of a random walk with the stated drift."""
        return self.drift**-2 if self.drift and self.smoothness is None and not self.basis else self.smoothness


def knots(equations: Equations, rows: np.ndarray, spacing: float, step: float | None) -> np.ndarray:
    """A rate's knots up to the last row: every `step`, or else at each row and as often across any gap."""
    start, end, model = equations.start, rows[-1], equations.model
    require_size((end - start) / (step or spacing), MAX_KNOTS, "knots", "Lengthen the step.")
    if step:
        require_on_grid(model, step, "The step")
        return every(step, start, end)
    times = merge(np.array([start, end]), rows)
    times = subdivide(times, np.round(np.diff(times) / spacing).clip(1))
    if euler := model.dynamics and model.dynamics.euler:
        times = merge(times[[0, -1]], start + euler * np.round((times - start) / euler))
    return times


def refined_knots(knots: np.ndarray, basis: Basis, euler: float | None) -> np.ndarray:
    """`knots`, subdivided until straight lines between them follow the terms of `basis`; or at each `euler` step."""
    if euler:
        return subdivide(knots, np.round(np.diff(knots) / euler))
    values, middles = basis.at(knots), basis.at((knots[1:] + knots[:-1]) / 2)
    with np.errstate(all="ignore"):
        bent = np.nan_to_num(np.abs(middles - (values[1:] + values[:-1]) / 2) / np.abs(values).max(axis=0)).max(axis=1)
    return subdivide(knots, np.ceil(np.sqrt(bent.clip(max=1) / MOST_CURVATURE_ERROR)).clip(1, MOST_PIECES))


def extrapolated_by_basis(
    rate: Steps, basis: Basis, coefficients: np.ndarray, bounds: tuple[float, float], year: float
) -> Steps:
    """A fitted rate that goes on as its sum of terms, within `bounds`, for a year or as long again; then it holds."""
    times = rate.times
    step = float(np.median(np.diff(times)))
    ahead = times[-1] + step * np.arange(1, min(max(year, np.ptp(times)) / step, MAX_KNOTS) + 1)
    used = coefficients != 0
    with np.errstate(all="ignore"):
        later = (basis.at(ahead, used) @ coefficients[used]).clip(*bounds)
    sound = np.logical_and.accumulate(np.isfinite(later))
    return Steps.of(np.append(times, ahead[sound]), np.append(rate.values, later[sound]), linear=True)


def recent(clock: Clock, spacing: float) -> float:
    """How far back a trend is read: two weeks, or three rows if that is longer."""
    return max(clock.days(14), 3 * spacing)


def continued(rate: Steps, future: str, bounds: tuple[float, float], window: float) -> Steps:
    """A fitted `rate` extrapolated by the rule `future`, from its mean and slope over the last `window`.

    "fading" is for rates that move Rt. Any other rate that has it is damped.
    """
    end, last, (lower, upper) = rate.times[-1], rate.values[-1], bounds
    back = np.linspace(-window, 0, 57)
    values = rate.at(end + back)
    mean, slope = values.mean(), np.polyfit(back, values - last, 1)[0]
    ahead: np.ndarray = np.empty(0)
    later: np.ndarray = np.empty(0)
    if future == "mean":
        ahead, later = np.array([window / 14]), np.array([mean])
    elif future == "trend" and slope:
        ahead = np.array([min(((upper if slope > 0 else lower) - last) / slope, 1000 * window)])
        later = last + slope * ahead
    elif future in ("damped", "fading") and slope:
        halvings = np.arange(1, HALVINGS + 1)
        ahead, change = window / 2 * halvings, slope * window / 2 * (1 - 0.5**halvings)
        # A fall is in proportion, so that a rate which has just dropped does not run on to nothing.
        falling = slope < 0 and math.isfinite(lower)
        later = lower + (last - lower) * np.exp(change / (mean - lower)) if falling else last + change
    kept = ahead > 1e-6 * window
    return Steps.of([*rate.times, *(end + ahead[kept])], [*rate.values, *later[kept].clip(lower, upper)], linear=True)
