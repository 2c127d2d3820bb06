"""A model on the page: its equations as MathML, which browsers typeset with no script, and tables of its values."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from html import escape
from typing import Any

from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import ZERO, Call, Expr, Name, Number, labels_in, stem, subscripted
from epicontrol.language.steps import FromColumn, MovingSteps, Steps
from epicontrol.language.wording import figure
from epicontrol.model.flows import Flow
from epicontrol.model.keys import ByFeedback, glossary_of
from epicontrol.model.model import Model
from epicontrol.problems.results import FitResult
from epicontrol.report.tables import Table


def typeset_equations(model: Model) -> Iterator[tuple[str, str]]:
    """The two sides of each equation, as MathML: the compartments', then the definitions and named flows they use."""
    flows = {Flow.read(key): parse(rate) for key, rate in model.flows.items()}
    for name in model.compartments:
        terms = [
            _flow_term(name, flow.target, flow, rate, model)
            for flow, rate in flows.items()
            if stem(flow.target or "") == name
        ]
        leaving = [(flow, rate) for flow, rate in flows.items() if stem(flow.source or "") == name]
        terms += [Call("neg", (_flow_term(name, flow.source, flow, rate, model),)) for flow, rate in leaving]
        yield _equation(_derivative(name), terms or [ZERO])
    auxiliary = {name: parse(own.derivative) for name, own in model.auxiliary.items()}
    yield from (_equation(_derivative(name), [expr]) for name, expr in auxiliary.items())
    definitions = {name: parse(source) for name, source in model.definitions.items()}
    used = {name for expr in [*flows.values(), *auxiliary.values(), *definitions.values()] for name in expr.names}
    for name, expr in (definitions | {f.name: rate for f, rate in flows.items() if f.name and f.name in used}).items():
        yield _equation(_symbol(name), [expr])


def _flow_term(name: str, end: str | None, flow: Flow, rate: Expr, model: Model) -> Expr:
    """A flow's `rate` as a term in the equation of the compartment `name`, which is the flow's `end` or its stem.

    A shared compartment gets the sum over the strata, and a flow into one stratum is multiplied by that unit vector.
    """
    if end != name:
        return Call("*", (Name(subscripted("e", *labels_in(end or ""))), rate))
    to_each = any(other and other not in model.shared and not labels_in(other) for other in flow.route)
    return Call("sum", (rate,)) if name in model.shared and to_each else rate


def _equation(left: str, terms: list[Expr]) -> tuple[str, str]:
    """The two sides of an equation. Each term is a formula of its own, so that a long equation wraps."""
    parts = []
    for position, term in enumerate(terms):
        sign, inner = _signed(term)
        signs = [sign] if position else ["=", sign] if sign == "−" else ["="]
        body = typeset(inner, PRODUCT if len(terms) > 1 or sign == "−" else SUM)
        parts.append(_formula("<mspace/>", *map(_operator, signs), body))
    return _formula(left), "<wbr>".join(parts)


def _signed(term: Expr) -> tuple[str, Expr]:
    """The sign of a term in a sum, and what follows it."""
    return ("−", term.args[0]) if isinstance(term, Call) and term.op == "neg" else ("+", term)


SUM, PRODUCT, ATOM = range(3)


def _formula(*parts: str) -> str:
    return f'<math displaystyle="true">{_row(*parts)}</math>'


def _derivative(name: str) -> str:
    d = '<mi mathvariant="normal">d</mi>'
    gap = '<mspace width="0.2em"/>' if len(name) > 2 else ""
    return f"<mfrac>{_row(d, gap, _symbol(name))}{_row(d, '<mi>t</mi>')}</mfrac>"


def _operator(text: str) -> str:
    return f"<mo>{escape(text)}</mo>"


def _symbol(name: str) -> str:
    """`beta1` as a Greek letter with a subscript; `I0` likewise; a longer word as it is."""
    if labels := labels_in(name):
        family = name.partition("[")[0]
        return f"<msub>{_symbol(family) if family else _row()}<mtext>{escape(', '.join(labels))}</mtext></msub>"
    stem = name.rstrip("0123456789")
    stem, index = (stem.rstrip("_"), name[len(stem) :]) if stem != name else name.partition("_")[::2]
    letter = _greek(stem)
    if len(letter) != 1 or (not index and stem != name):
        return f"<mi>{escape(name)}</mi>"
    base = f"<mi>{escape(letter)}</mi>"
    tag = "mn" if index.isdigit() else "mi"
    return f"<msub>{base}<{tag}>{escape(index)}</{tag}></msub>" if index else base


def typeset(expr: Expr, binding: int = SUM) -> str:
    """`expr`, in brackets if it binds less tightly than its place demands."""
    if isinstance(expr, Name):
        return _symbol(expr.name)
    if isinstance(expr, Number):
        text, own = _number(expr.value)
    else:
        assert isinstance(expr, Call)
        text, own = _call(expr)
    return _brackets(text) if own < binding else text


def _call(node: Call) -> tuple[str, int]:
    """An operation as MathML, and how tightly it binds."""
    first, last = node.args[0], node.args[-1]
    if node.op == "+":
        terms = [typeset(first)]
        for sign, inner in map(_signed, node.args[1:]):
            terms += [_operator(sign), typeset(inner, PRODUCT)]
        return _row(*terms), SUM
    if node.op == "neg":
        return _row(_operator("−"), typeset(first, PRODUCT)), SUM
    if node.op == "*" and isinstance(first, Call) and first.op == "neg":
        return _call(Call("neg", (Call("*", (first.args[0], last)),)))
    if node.op == "*":
        right = typeset(last, PRODUCT)
        worded = any(len(_greek(name.rstrip("0123456789").split("_")[0])) > 1 for name in node.names)
        dotted = worded or right.replace("<mrow>", "").replace("<msup>", "").startswith("<mn>")
        return _row(typeset(first, PRODUCT), _operator("·") if dotted else '<mspace width="0.17em"/>', right), PRODUCT
    if node.op == "@":
        sides = [typeset(arg, PRODUCT if isinstance(arg, Call) and arg.op in ("/", "^") else ATOM) for arg in node.args]
        return _row(_operator("@").join(sides)), SUM
    if node.op == ".T":
        return f'<msup>{typeset(first, ATOM)}<mi mathvariant="normal">T</mi></msup>', ATOM
    if node.op == "at":
        return _row(typeset(first, ATOM), typeset(last)), ATOM
    if node.op == "/":
        return f"<mfrac>{typeset(first)}{typeset(last)}</mfrac>", PRODUCT
    if node.op == "^":
        return f"<msup>{typeset(first, ATOM)}{typeset(last)}</msup>", PRODUCT
    if node.op == "sqrt":
        return f"<msqrt>{typeset(first)}</msqrt>", ATOM
    arguments = _operator(",").join(typeset(arg) for arg in node.args)
    return _row("" if node.op == "list" else f"<mi>{node.op}</mi>", _brackets(arguments)), ATOM


def _number(value: float) -> tuple[str, int]:
    digits, _, exponent = f"{abs(value):.10g}".partition("e")
    text, binding = f"<mn>{digits}</mn>", ATOM
    if exponent:
        power = f"<msup><mn>10</mn><mn>{int(exponent)}</mn></msup>".replace("-", "−")
        text, binding = _row(text, _operator("×"), power), PRODUCT
    return (_row(_operator("−"), text), SUM) if value < 0 else (text, binding)


def _greek(word: str) -> str:
    """The Greek letter that `word` spells, such as β for "beta"; or else the word."""
    case, spelt = "CAPITAL" if word[:1].isupper() else "SMALL", word.upper().replace("LAMBDA", "LAMDA")
    if word[1:].islower() and word.isascii():
        with suppress(KeyError):
            return unicodedata.lookup(f"GREEK {case} LETTER {spelt}")
    return word


def _brackets(inner: str) -> str:
    return _row(_operator("("), inner, _operator(")"))


def _row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"


def values_table(model: Model, fit: FitResult | None) -> Table:
    def parameter(name: str) -> list[str]:
        if fit and name in map(stem, fit.varying):
            return [name, "varying", "in rates.csv"]
        estimated = fit and name in map(stem, fit.parameters)
        return [name, "estimated" if estimated else "parameter", _declared(model.parameters[name])]

    axes = [[axis or "strata", "labels", ", ".join(labels)] for axis, labels in model.strata.axes.items()]
    rows = [parameter(name) for name in model.parameters if name not in model.uncertain]
    rows += [[name, "uncertain", own.words] for name, own in model.uncertain.items()]
    rows += [[name, "initial value", _declared(value)] for name, value in model.compartments.items()]
    rows += [
        [name, "stages", f"{count}, for an Erlang stay with the same mean"] for name, count in model.stages.items()
    ]
    rows += [[name, "auxiliary, at the start", _declared(own.initial)] for name, own in model.auxiliary.items()]
    for name, control in model.controls.items():
        history = f"; history: {value_text(control.history)}" if control.history else ""
        kind = f"control for each {control.per}" if control.per else "control"
        rows.append([name, kind, f"{value_text(control.bounds[0])} to {value_text(control.bounds[1])}{history}"])
    if not model.labels:
        return Table(["Name", "Kind", "Value"], [*axes, *rows])
    rows += [[name, "definition", value_text(own)] for name, own in model.definitions.items() if name in model.labels]
    flows = map(Flow.read, model.flows)
    rows += [[flow.name, "flow", flow.arrow] for flow in flows if flow.name and flow.name in model.labels]
    labelled = [[name, model.labels.get(name, ""), *others] for name, *others in rows]
    return Table(["Name", "Label", "Kind", "Value"], [*([name, "", *others] for name, *others in axes), *labelled])


def vectors_tables(model: Model) -> Iterator[Table]:
    """The parameters and initial values that differ by stratum: a table for each set of axes that some lie along."""
    named = glossary_of(model).name
    declared = {named(name): own for name, own in model.parameters.items()}
    declared |= {f"{named(name)} at the start": own for name, own in model.compartments.items()}
    lie = {name: getattr(own, "axes", (*model.strata.axes,)) for name, own in declared.items() if _is_vector(own)}
    for axes in reversed(model.strata.subsets):
        if names := [name for name in lie if lie[name] == axes]:
            rows = zip(model.strata.along(axes), *(map(_cell, declared[name]) for name in names), strict=True)
            yield Table([" and ".join(axes) or "Stratum", *names], list(map(list, rows)))


def value_text(value: Any) -> str:
    if isinstance(value, tuple):
        return (
            f"a {len(value)} × {len(value)} matrix"
            if isinstance(value[0], tuple)
            else " | ".join(map(value_text, value))
        )
    if isinstance(value, ByFeedback):
        return f"feedback on {value.feedback.perception}, at the cost {value_text(value.feedback.cost)}"
    if isinstance(value, FromColumn):
        return f"the column {value.column}"
    if isinstance(value, Steps | MovingSteps):
        word = "at" if isinstance(value, Steps) and value.linear else "from"
        first = [
            f"{figure(level)} {word} {at if isinstance(at, date | str) else figure(at, 6)}"
            for at, level in value.steps[:6]
        ]
        return "; ".join(first) + ("; …" if value.steps[6:] else "")
    return value if isinstance(value, str) else figure(value, 6)


def _declared(value: Any) -> str:
    return "by stratum, below" if _is_vector(value) else value_text(value)


def _is_vector(value: Any) -> bool:
    return isinstance(value, tuple) and not isinstance(value[0], tuple)


def _cell(entry: str | float | Steps) -> str:
    if isinstance(entry, Steps):
        return "varies in time"
    return figure(expr.value, 6) if isinstance(expr := parse(entry), Number) else str(entry)
