"""A Model with its strata written out. Everything that solves or checks reads this, and knows only plain names."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.axes import Along, Axes, Labels
from epicontrol.language.declaration import one_or_more, words_in
from epicontrol.language.expression.algebra import as_text
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import BUILT_IN, ZERO, Call, Expr, Name, Number, labels_in, stem, subscripted
from epicontrol.language.steps import FromColumn, MovingSteps, Steps
from epicontrol.model.flows import Flow
from epicontrol.model.keys import Auxiliary, ControlVariable, Euler, KnownState, ModelKeys
from epicontrol.model.strata import RANKS, Extent, Strata, Values, fault_in_shares, single

MAX_COMPARTMENTS, MAX_WITH_STRATA, MAX_FLOWS = 200, 5000, 50_000
EACH_PAIR = ("from", "to")
FIRST = re.compile(r"\bfirst\s*\(\s*([^\s()\[]+(?:\[[^\]]*\])?)\s*\)")

Source = float | str | Expr


@dataclass(frozen=True, eq=False)
class Flat:
    """The keys of a Model, under names such as I[65+]. A matrix has no name here: its entries stand in its place."""

    compartments: Mapping[str, Source]
    parameters: Mapping[str, Source | Steps | MovingSteps | FromColumn]
    controls: Mapping[str, ControlVariable]
    definitions: Mapping[str, Source]
    flows: Mapping[str, Source]
    stages: Mapping[str, int]
    """By the compartment's name as declared, without its strata."""
    auxiliary: Mapping[str, Auxiliary]
    infections: tuple[str, ...] | None
    start: Any
    time_unit: str
    dynamics: Euler | None
    stochastic: bool
    restart: KnownState | None
    uncertain: Mapping[str, Any]
    strata: Strata = field(default_factory=Strata)
    matrices: Mapping[str, tuple[np.ndarray, Axes]] = field(default_factory=dict)
    """Any contact matrices, each with its axes: those given as numbers, and not transposed, shares or moves."""
    shares: Mapping[str, Values] = field(default_factory=dict)
    """The arguments of `shares(...)` that hold expressions, and so can be checked only once those have values."""

    def with_parameters(self, values: Mapping[str, Any]) -> Flat:
        return replace(self, parameters={**self.parameters, **values})


def flat(model: ModelKeys) -> Flat:
    """The model with its strata written out. It is made once for each model."""
    return model._remembered("flat", lambda: _flatten(model))


def at_means(model: ModelKeys) -> Flat:
    """With each uncertain parameter at its mean. Only a fit reads a value that is declared beside a distribution."""
    return flat(model).with_parameters({name: own.moments[0] for name, own in model.uncertain.items()})


def _flatten(model: ModelKeys) -> Flat:
    if not 0 < len(model.compartments) <= MAX_COMPARTMENTS:
        message = f"A model needs 1 to {MAX_COMPARTMENTS} compartments, not {len(model.compartments):,}."
        raise InputError(message, ("compartments",))
    if not model.flows:
        raise InputError('A model needs at least one flow, such as "I -> R" = "gamma * I".', ("flows",))
    keys = {key: value for key, value in model if key not in ("strata", "shared", "labels")}
    means = {name: own.moments[0] for name, own in model.uncertain.items() if name not in model.parameters}
    plain = Flat(**{**keys, "parameters": {**model.parameters, **means}})
    _check_stages(model)
    _check_labels(model, plain)
    if not model.strata:
        return _constants_folded(plain)
    extents = dict.fromkeys([*model.shared, *model.auxiliary], Extent())
    while wider := (flattener := _Flattener(plain, model.strata, extents)).wider_auxiliary():
        extents |= wider  # An auxiliary state is one for all strata, until it is found to read them.
    return _constants_folded(flattener.flattened())


def _constants_folded(model: Flat) -> Flat:
    """A parameter such as "1 / 7" is a number, as 0.2 is. One that has no value is left for `Equations` to refuse."""
    found = {}
    for name, source in model.parameters.items():
        expr = parse(source) if isinstance(source, str) else source
        if isinstance(expr, Expr) and not expr.names:
            with suppress(KeyError), np.errstate(all="ignore"):  # It has a call that is no arithmetic.
                found[name] = float(numeric(expr, {}))
    return model.with_parameters({name: own for name, own in found.items() if np.isfinite(own)})


def _check_stages(model: ModelKeys) -> None:
    for name in model.stages:
        if name not in model.compartments:
            raise InputError(f"'{name}' is not a compartment. {nearest(name, model.compartments)}", ("stages", name))
    each = {name: 1 if name in model.shared else len(model.strata) or 1 for name in model.compartments}
    total, most = (
        sum(model.stages.get(n, 1) * own for n, own in each.items()),
        MAX_WITH_STRATA if model.strata else MAX_COMPARTMENTS,
    )
    if model.stages and total > most:
        message = f"With its stages the model has {total:,} compartments, and the limit is {most:,}."
        raise InputError(
            f"{message} Use fewer stages: ten already give a stay that varies by only a third.", ("stages",)
        )


def _check_labels(model: ModelKeys, plain: Flat) -> None:
    declared = declarations(plain, list(read_flows(plain))) if model.labels else {}
    for name in model.labels:
        if name not in declared:
            raise InputError(f"'{name}' is not declared in the model. {nearest(name, declared)}", ("labels", name))


class _Flattener:
    """Writes a `model` out over the strata with these `labels`. Its keys still hold lists and matrices.

    States have a value in each stratum, but for those that have other `extents`.
    """

    def __init__(self, model: Flat, labels: Labels, extents: Mapping[str, Extent]) -> None:
        self.model, self.extents = model, extents
        self.flows = {flow.key: flow for flow in read_flows(model)}
        self.declared = declarations(model, list(self.flows.values()))
        values = [*model.compartments.values(), *model.parameters.values()]
        sources = [source for value in values for source in one_or_more(value)]
        awaited = any(isinstance(s, FromColumn) or (isinstance(s, str) and FIRST.search(s)) for s in sources)
        self.strata = Strata(labels, self._meaning, lenient=awaited)
        self._sources: dict[str, Values] = {}
        self._meanings: dict[str, Values] = {}
        self._chain = DefinitionChain()

    def wider_auxiliary(self) -> dict[str, Extent]:
        """The auxiliary states whose derivative or initial value varies along more axes than they do."""
        found = {}
        for name in self.model.auxiliary:
            with suppress(InputError):  # It may add up another, which has yet to be found to have strata.
                found[name] = Extent(self.strata.common([self._meaning(name), *self._auxiliary(name)]).axes)
        return {name: own for name, own in found.items() if own != self.extents[name]}

    def _auxiliary(self, name: str) -> list[Values]:
        with blaming(("auxiliary", name)):
            return [self._values(getattr(self.model.auxiliary[name], key)) for key in ("derivative", "initial")]

    def _auxiliary_copies(self, name: str) -> Iterator[tuple[str, Auxiliary]]:
        with blaming(("auxiliary", name)):
            columns = [self.strata.fitted(own, self._extent(name)) for own in self._auxiliary(name)]
        for place, derivative, initial in zip(self.strata.places(self._extent(name)), *columns, strict=True):
            yield subscripted(name, *place), Auxiliary.model_construct(derivative=derivative, initial=initial)

    def flattened(self) -> Flat:
        model = self.model
        if (
            total := sum(self.strata.labels.size(self._extent(name).axes) for name in model.compartments)
        ) > MAX_WITH_STRATA:
            message = f"With its strata the model has {total:,} compartments, and the limit is {MAX_WITH_STRATA:,}."
            raise InputError(f"{message} Merge some strata.", ("strata",))
        sections: dict[str, Any] = {
            section: {flat: own for name in getattr(model, section) for flat, own in self._entries(name)}
            for section in ("compartments", "parameters", "definitions")
        }
        controls = {flat: own for name in model.controls for flat, own in self._control_copies(name)}
        copies = {
            flow: dict(self._pair_flow_copies(flow) if self._is_between_strata(flow) else self._flow_copies(flow))
            for flow in self.flows.values()
        }
        flows = {key: rate for own in copies.values() for key, rate in own.items()}
        if len(flows) < sum(map(len, copies.values())):
            raise InputError("A flow is declared for all strata, and again for one. Give each a name.", ("flows",))
        if len(flows) > MAX_FLOWS:
            message = f"With its strata the model has {len(flows):,} flows, and the limit is {MAX_FLOWS:,}."
            raise InputError(f"{message} Let people move along one axis, or between fewer strata.", ("flows",))
        infections = model.infections and tuple(
            key for name in model.infections for key in _infection_names(name, copies)
        )
        sections |= {"controls": controls, "flows": flows, "infections": infections}
        sections["auxiliary"] = {flat: own for name in model.auxiliary for flat, own in self._auxiliary_copies(name)}
        matrices = dict(self._contact_matrices())
        return replace(model, **sections, strata=self.strata, matrices=matrices, shares=dict(self._unchecked_shares()))

    def _operands(self, *ops: str) -> list[Expr]:
        """The first argument of each call of one of `ops`, in the parameters, the definitions and the flows."""
        model = self.model
        sources = [*model.parameters.values(), *model.definitions.values(), *model.flows.values()]
        nodes = [node for text in sources if isinstance(text, str) for node in parse(text).walk()]
        return list(dict.fromkeys(node.args[0] for node in nodes if isinstance(node, Call) and node.op in ops))

    def _unchecked_shares(self) -> Iterator[tuple[str, Values]]:
        """The arguments of `shares(...)` that hold expressions, by name. Those of numbers are checked here."""
        for operand in self._operands("shares"):
            name, values = as_text(operand), self.strata.expand(operand)
            key = self.declared.get(name, ())
            if values.ndim < 2:
                cure = "Give a matrix, in which each row says where one stratum's people are."
                raise InputError(f"{name} has {RANKS[values.ndim]}, but needs {RANKS[2]}. {cure}", key)
            if not all(isinstance(cell, Number) for cell in values.flat):
                yield name, values
            elif fault := fault_in_shares(name, values, self.strata, lambda cell: cell.value):
                raise InputError(fault, key)

    def _contact_matrices(self) -> Iterator[tuple[str, tuple[np.ndarray, Axes]]]:
        model = self.model
        moves = [parse(rate) for key, rate in model.flows.items() if self._is_between_strata(self.flows[key])]
        names = [name for expr in (*self._operands(".T", "shares"), *moves) for name in expr.names]
        others = words_in(names, {**model.parameters, **model.definitions})
        for name, value in model.parameters.items():
            rows = [row for row in one_or_more(value) if isinstance(row, tuple) and name not in others]
            if rows and all(isinstance(cell, float) for row in rows for cell in row):
                yield name, (np.array(rows), self._source(name).extent.across)

    def _extent(self, state: str) -> Extent:
        return self.extents.get(state, self.strata.vector)

    def _meaning(self, name: str) -> Values:
        """What a declared name stands for in an expression: its subscripted names, or a matrix's own entries."""
        if name not in self.declared:
            if name in BUILT_IN:
                return single(Name(name))
            raise InputError(f"'{name}' is not declared. {nearest(name, self.declared)}")
        if name not in self._meanings:
            section, key = self.declared[name]
            if section in ("compartments", "auxiliary"):
                found = self.strata.names(name, self._extent(name))
            elif section == "controls":
                found = self.strata.names(name, self.strata.per(self.model.controls[name].per))
            elif section == "flows" and self._is_between_strata(flow := self.flows[key]):
                extent = self._pair_rates(flow).extent if self.strata.labels.crossed else self.strata.per("pair")
                places = self.strata.places(extent)
                found = self.strata.shaped(
                    [Name(subscripted(name, *p)) if _has_copy(flow, p) else ZERO for p in places], extent
                )
            elif section == "flows":
                found = self.strata.names(name, self._ends(self.flows[key])[0])
            else:
                found = values if (values := self._source(name)).ndim == 2 else self.strata.names(name, values.extent)
            self._meanings[name] = found
        return self._meanings[name]

    def _source(self, name: str) -> Values:
        """The declared value of a compartment, a parameter or a definition, expanded."""
        if name not in self._sources:
            section, _ = key = self.declared[name]
            with blaming(key), self._chain.following(name):
                self._sources[name] = self._values(getattr(self.model, section)[name])
        return self._sources[name]

    def _values(self, source: Any, usual: Extent | None = None) -> Values:
        """A declared value, expanded. A list that knows no axes has the `usual` extent, or is in every stratum.

        In a list, an entry that is itself a vector stands for its own stratum's value.
        """
        if isinstance(source, tuple):
            extent = Extent(source.axes) if isinstance(source, Along) else usual or self.strata.vector
            if isinstance(source[0], tuple):
                cells = [
                    Number(c) if isinstance(c, float) else self.strata.scalar(parse(c)) for row in source for c in row
                ]
                return self.strata.shaped(cells, Extent(extent.axes, extent.axes))
            found = {own: self._values(own) for own in source}
            wide = Extent(
                self.strata.labels.ordered([*extent.axes, *(a for own in found.values() for a in own.extent.axes)])
            )
            spread = {
                own: self.strata.fitted(values, wide) if values.ndim else values.flat for own, values in found.items()
            }
            sources = self.strata.fitted(self.strata.shaped(source, extent), wide)
            return self.strata.shaped([spread[own][k % len(spread[own])] for k, own in enumerate(sources)], wide)
        return self.strata.expand(parse(source)) if isinstance(source, str | float) else single(source)

    def _entries(self, name: str) -> Iterator[tuple[str, Any]]:
        """The plain name and the value of `name` in each stratum. A matrix has none."""
        values = self._source(name)
        if (extent := self._extent(name) if name in self.model.compartments else values.extent).across:
            return
        with blaming(self.declared[name]):
            entries = self.strata.fitted(values, extent)
        for place, value in zip(self.strata.places(extent), entries, strict=True):
            yield subscripted(name, *place), value.value if isinstance(value, Number) else value

    def _control_copies(self, name: str) -> Iterator[tuple[str, ControlVariable]]:
        control, strata = self.model.controls[name], self.strata
        extent = strata.per(control.per)
        with blaming(("controls", name)):
            cost = control.law.cost if control.law else None
            columns = [
                strata.fitted(self._values(source, Extent(extent.axes) if extent.axes else None), extent)
                for source in (*control.bounds, control.idle, control.history, cost)
            ]
        for place, lower, upper, idle, history, cost in zip(strata.places(extent), *columns, strict=True):
            history = history if cost is None else history.costing(cost)
            yield subscripted(name, *place), control.model_construct(bounds=(lower, upper), idle=idle, history=history)

    def _ends(self, flow: Flow) -> tuple[Extent, list[Values]]:
        """Where a flow within strata has a copy, and the compartments at its ends. Any that is missing is ""."""
        with blaming(("flows", flow.key)):
            ends = [self.strata.expand(Name(end)) if end else single(Name("")) for end in flow.route]
            if len({own.extent for own in ends if own.ndim}) > 1 or any(
                labels_in(end or "") and own.extent != self.strata.common(ends)
                for end, own in zip(flow.route, ends, strict=True)
            ):
                raise InputError('Name a stratum at both ends, as in "S[young] -> S[old]", or at neither.')
        return self.strata.common(ends), ends

    def _pair_rates(self, flow: Flow) -> Values:
        """Those of a flow between strata. It leads along the axes of its matrix."""
        with blaming(("flows", flow.key)), self._chain.following(flow.name or flow.key):
            if any(stem(end or "") in self.extents for end in flow.route):
                raise InputError("A shared compartment is in no stratum. Remove [from] and [to].")
            rates, axes = self._values(self.model.flows[flow.key]), self.strata.vector.axes
            extent = Extent(axes, rates.extent.across or axes)
            return self.strata.shaped(self.strata.fitted(rates, extent), extent)

    def _is_between_strata(self, flow: Flow) -> bool:
        """Whether it is written as "S[from] -> S[to]", and so leads from every stratum to every other."""
        ends = tuple(label for end in flow.route for label in labels_in(end or ""))
        return ends == EACH_PAIR and not set(ends) <= set(self.strata.labels)

    def _pair_flow_copies(self, flow: Flow) -> Iterator[tuple[str, Expr]]:
        """The key and the rate of a flow between strata, for each pair."""
        source, target = (stem(end or "") for end in flow.route)
        rates = self._pair_rates(flow)
        for (a, b), rate in zip(self.strata.places(rates.extent), rates.flat, strict=True):
            if _has_copy(flow, (a, b)) and (flow.name or rate != ZERO):
                name = subscripted(flow.name, a, b) + ": " if flow.name else ""
                yield f"{name}{subscripted(source, a)} -> {subscripted(target, b)}", rate

    def _flow_copies(self, flow: Flow) -> Iterator[tuple[str, Expr]]:
        """The key and the rate of a flow within strata, for each stratum."""
        extent, ends = self._ends(flow)
        with blaming(("flows", flow.key)):
            columns = [self.strata.fitted(own, extent) for own in (*ends, self._values(self.model.flows[flow.key]))]
        for place, source, target, rate in zip(self.strata.places(extent), *columns, strict=True):
            yield (
                f"{subscripted(flow.name, *place) + ': ' if flow.name else ''}{source.name} -> {target.name}".strip(),
                rate,
            )


def _has_copy(flow: Flow, pair: tuple[str, ...]) -> bool:
    """Whether a flow between pairs has a copy for this one: none leads from a compartment back to itself."""
    return len({(stem(end or ""), label) for end, label in zip(flow.route, pair, strict=True)}) == 2


def _infection_names(name: str, copies: Mapping[Flow, Mapping[str, Expr]]) -> list[str]:
    """The names or arrows of the copies of the flow `name`. An unknown name is kept, for `Equations` to refuse."""
    own = next((keys for flow, keys in copies.items() if name in (flow.name, flow.arrow)), None)
    return [name] if own is None else [flow.name or flow.arrow for flow in map(Flow.read, own)]


MAX_CHAIN = 40


def read_flows(model: Flat) -> Iterator[Flow]:
    """The model's flows, each checked to join declared compartments and to be declared once."""
    seen = set()
    for key in model.flows:
        with at_key("flows", key):
            flow = Flow.read(key)
            for end in flow.route:
                if end and end not in model.compartments and stem(end) not in model.compartments:
                    raise InputError(f"'{end}' is not a compartment. {nearest(end, model.compartments)}")
            if (flow.name, flow.route) in seen:
                raise InputError("This flow is declared twice. Keep one, or give each its own name.")
        seen.add((flow.name, flow.route))
        yield flow


def declarations(model: Flat, flows: list[Flow]) -> dict[str, tuple[str, str]]:
    """Each declared name, with its section and key."""
    sections = ("compartments", "parameters", "controls", "definitions", "auxiliary")
    places = [(name, (section, name)) for section in sections for name in getattr(model, section)]
    declared: dict[str, tuple[str, str]] = {}
    for name, place in [*places, *((flow.name, ("flows", flow.key)) for flow in flows if flow.name)]:
        if name in declared:
            raise InputError(f"'{name}' is already declared in {declared[name][0]}. Rename one of them.", place)
        if name in ("time", "date") and place[0] in ("compartments", "controls", "auxiliary"):
            raise InputError(f"'{name}' is the name of a column in every output table. Choose another.", place)
        declared[name] = place
    return declared


class DefinitionChain(list[str]):
    """The stack of names whose definitions are being followed, which finds a circle among them."""

    @contextmanager
    def following(self, name: str) -> Iterator[None]:
        if name in self:
            circle = " -> ".join([*self[self.index(name) :], name])
            raise InputError(f"These are defined in a circle: {circle}. Give one of them a value of its own.")
        if len(self) >= MAX_CHAIN:
            raise InputError(f"More than {MAX_CHAIN} definitions rest on one another. Merge some of them.")
        self.append(name)
        try:
            yield
        finally:
            self.pop()


@contextmanager
def blaming(key: tuple[str, ...]) -> Iterator[None]:
    """Give an error the key of the innermost declaration in which it arose."""
    try:
        yield
    except InputError as error:
        error.key = error.key or key
        raise
