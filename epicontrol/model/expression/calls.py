"""The operations in some expressions. Strata share most of theirs, which a plain walk would visit again and again."""

from collections.abc import Iterable, Iterator

from epicontrol.model.expression.tree import Call, Expr


def calls_in(exprs: Iterable[Expr]) -> Iterator[Call]:
    """In no set order. One that is shared comes once."""
    pending, seen = list(exprs), dict[int, Call]()
    while pending:
        if isinstance(node := pending.pop(), Call) and id(node) not in seen:
            seen[id(node)] = node
            pending += node.args
            yield node
