"""Trigger rules, lowered: their conditions, and the rows from which those read whatever is observed."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from epicontrol.data.spacing import later_rows, period_starts
from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import every, resolution
from epicontrol.language.expression.evaluate import rewrite
from epicontrol.language.expression.parse import OVER_TIME, parse, parse_relation
from epicontrol.language.expression.tree import ACROSS_CASES, Call, Expr, Name, Number, call, labels_in, stem
from epicontrol.model.equations import Equations
from epicontrol.model.flat import declarations
from epicontrol.model.strata import Extent, single
from epicontrol.problems.description import Description, Reported, Series, Span, earlier
from epicontrol.problems.fit import Fit
from epicontrol.problems.observation import Column, in_a_row
from epicontrol.problems.policy import key_of
from epicontrol.problems.shape import Condition, Rule, Shape


class Signals:
    """Resolves what a rule reads, during a plan's `span`. `read` collects all of that which comes in rows.

    Where the `fit` observes a quantity, a rule knows only its rows. It may name the column, or what that measures.
    """

    def __init__(self, equations: Equations, fit: Fit | None, span: Span, step: float | None) -> None:
        self.equations, self.span, self._fit, self._step = equations, span, fit, step
        self.read: dict[str, Reported] = {}

    def resolve(self, expr: Expr, control: str) -> Expr:
        """For one `control`, which reads its own stratum's entry of a vector."""
        equations, strata = self.equations, self.equations.strata
        if op := next((n.op for n in expr.walk() if isinstance(n, Call) and n.op in (*OVER_TIME, *ACROSS_CASES)), None):
            raise InputError(f"A rule reads things as they stand, so {op}(...) has no place in it. Remove that.")
        declared = set(map(stem, declarations(equations.model, equations.flows)))
        columns = {name for name in self._columns if stem(name) not in declared}
        known = {name: single(Name(name)) for name in columns}
        for name in {stem(name) for name in columns if labels_in(name)} & expr.names:
            if self._fit and (own := self._fit.data.along_axes(name, strata.labels)):
                known.setdefault(name, strata.shaped(list(map(Name, own)), Extent(own.axes)))

        def meaning(node: Expr) -> Expr | None:
            if isinstance(node, Name) and node.name in columns:
                return self._column(node.name)
            if isinstance(node, Call) and node.names & columns and node.op not in ("new", "cumulative", "delay"):
                return None
            return rewrite(in_a_row(node, equations), self._in_rows)

        return rewrite(
            strata.entry(strata.expand(expr, known), labels_in(control), strata.extent(stem(control))), meaning
        )

    def _in_rows(self, node: Expr) -> Expr | None:
        """A `new(x)` that no column measures counts since the last step."""
        if node in self._measured:
            return self._column(self._measured[node])
        if len(node.names) != 2 or node != Name(total := min(node.names)) - Name(earlier(total)):
            return None
        assert self._step
        edges = every(self._step, *self.span)
        self.read[symbol := f"new({total})"] = Reported(Series(node, edges, edges - self._step, {}))
        return Name(symbol)

    def all_columns(self) -> dict[str, Reported]:
        for name in self._columns:
            self._column(name)
        return self.read

    @cached_property
    def _columns(self) -> dict[str, Column]:
        return {column.name: column for column in self._fit.bind().columns} if self._fit else {}

    @cached_property
    def _measured(self) -> dict[Expr, str]:
        """The first column that measures each quantity. One with trials holds counts, where its value is a chance."""
        scratch, columns = self.equations.copy(), reversed(self._columns.values())
        return {in_a_row(parse(c.observation.value), scratch): c.name for c in columns if not c.observation.trials}

    def _column(self, name: str) -> Name:
        if (symbol := f"reported({name})") not in self.read:
            column = self._columns[name]
            self.read[symbol] = self._rows(
                replace(column, value=in_a_row(parse(column.observation.value), self.equations))
            )
        return Name(symbol)

    def _rows(self, column: Column) -> Reported:
        """The table's rows and those to come. Any that are still being filled in are left for each world to finish."""
        assert self._fit
        data, clock, reporting = self._fit.bind().data, self.equations.clock, column.reporting
        if len(data.rows) < 2:
            raise InputError("One row does not show how far apart later ones will be. Give more rows.", ("data",))
        raw = replace(data, smooth=1)
        past, ahead = np.array([clock.time(when) for when in raw.rows]), later_rows(raw, clock, self.span[1])
        rows = column.rows(np.append(past, ahead[1:]), np.append(period_starts(raw, clock), ahead[:-1]))
        found = Reported(
            rows, column.name, unfinished=reporting.unfinished - len(reporting.set_aside), smooth=data.smooth
        )
        count = min(len(past) - max(reporting.unfinished, len(reporting.completeness)), found.count(self.span[0]))
        known = data.unsmoothed(column.name)[: max(count, 0)]
        return replace(found, known=known[: len(np.trim_zeros(~np.isnan(known), "b"))])


def rule_of(signals: Signals, name: str, policy: Mapping[str, Shape], span: Span) -> Rule:
    """The rule of the control `name`, which is active during `span`."""
    equations, shape = signals.equations, policy[key := key_of(name, policy)]
    (lower, upper), idle = equations.bounds[name], equations.idle(name)
    with at_key("policy", key, "on"):
        on = _condition(signals, shape.on or "", name)
    with at_key("policy", key, "off"):
        off = Condition(-on.gap, not on.strict) if shape.off is None else _condition(signals, shape.off, name)
    with at_key("policy", key, "level"):
        level = upper
        if shape.level is not None:
            level = signals.resolve(parse(shape.level) if isinstance(shape.level, str) else Number(shape.level), name)
        least, most = map(equations.value, (lower, upper))
        if isinstance(level, Number) and not (lower.names | upper.names) and not least <= level.value <= most:
            message = f"{level.value:g} is outside the bounds of {name}, which are {least:g} to {most:g}."
            raise InputError(f"{message} Change it, or widen the bounds.")
        if level == Number(idle):
            raise InputError(
                f"At {idle:g}, {name} is idle, so the rule would do nothing. Give the level at which it acts."
            )
    history, early = equations.system().inputs[name], 1e3 * resolution(np.array(signals.span))
    acting = history.values[history.times < signals.span[0] - early] != idle
    changes = history.times[1 : len(acting)][acting[1:] != acting[:-1]]
    level, since = call("min", call("max", level, lower), upper), float(changes.max(initial=-np.inf))
    return Rule(on, off, level, idle, span, shape.min_duration, shape.min_gap, bool(acting[-1]), since)


def _condition(signals: Signals, text: str, control: str) -> Condition:
    text, strict = re.subn("([<>])(?!=)", r"\1=", text)
    if len(re.findall("[<>]=|[≤≥]", text)) != 1 or re.search(r"==|\b(and|or)\b", text):
        raise InputError(
            'Write one comparison, as in "H >= 1000". For either of two, write "max(H / 1000, I / 50000) >= 1"; '
            "for both, use min."
        )
    left, relation, right = parse_relation(text)
    gap = signals.resolve(left, control) - signals.resolve(right, control)
    if not gap.names:
        raise InputError("Both sides are fixed numbers. Compare something that changes, such as a compartment.")
    return Condition(gap if relation == ">=" else -gap, bool(strict))


def only_rules_read(description: Description, chosen: str) -> bool:
    """Whether a name in `choose` has no part but in the rules."""
    read = description.system.feeding([*description.read_names(), *description.structure.compartments])
    return all(
        chosen not in (name, stem(name)) or symbol not in read
        for name, symbol in description.structure.equations.held.items()
    )
