"""A model's equations, typeset."""

from collections.abc import Iterator

from markupsafe import Markup

from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import ZERO, Call, Expr, Name, labels_in, stem, subscripted
from epicontrol.model.flows import Flow
from epicontrol.model.model import Model
from epicontrol.report import mathml


def equations(model: Model) -> Iterator[tuple[Markup, Markup]]:
    """Each equation's two sides: the compartments', then the definitions and named flows that they use."""
    flows = {Flow.read(key): parse(rate) for key, rate in model.flows.items()}
    for name in model.compartments:
        terms = [
            _for(name, flow.target, flow, rate, model)
            for flow, rate in flows.items()
            if stem(flow.target or "") == name
        ]
        leaving = [(flow, rate) for flow, rate in flows.items() if stem(flow.source or "") == name]
        terms += [Call("neg", (_for(name, flow.source, flow, rate, model),)) for flow, rate in leaving]
        yield _equation(mathml.derivative(name), terms or [ZERO])
    definitions = {name: parse(source) for name, source in model.definitions.items()}
    used = {name for expr in [*flows.values(), *definitions.values()] for name in expr.names}
    for name, expr in (definitions | {f.name: rate for f, rate in flows.items() if f.name and f.name in used}).items():
        yield _equation(mathml.symbol(name), [expr])


def _for(name: str, end: str | None, flow: Flow, rate: Expr, model: Model) -> Expr:
    """A flow as a term in one compartment's equation. A shared one has the sum; a unit vector picks a stratum."""
    if end != name:
        return Call("*", (Name(subscripted("e", *labels_in(end or ""))), rate))
    to_each = any(other and other not in model.shared and not labels_in(other) for other in flow.route)
    return Call("sum", (rate,)) if name in model.shared and to_each else rate


def _equation(left: str, terms: list[Expr]) -> tuple[Markup, Markup]:
    """Each term is its own formula, so that a long equation wraps."""
    parts = []
    for position, term in enumerate(terms):
        negated = isinstance(term, Call) and term.op == "neg"
        signs = ["="] * (position == 0) + (["−"] if negated else ["+"] * (position > 0))
        inner = term.args[0] if isinstance(term, Call) and negated else term
        body = mathml.typeset(inner, mathml.PRODUCT if len(terms) > 1 or negated else mathml.SUM)
        parts.append(mathml.math("<mspace/>", *map(mathml.operator, signs), body))
    return Markup(mathml.math(left)), Markup("<wbr>".join(parts))
