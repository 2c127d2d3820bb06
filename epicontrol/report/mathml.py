"""Expressions as MathML, which browsers typeset with no script and no network."""

import unicodedata
from contextlib import suppress
from html import escape

from epicontrol.language.expression.tree import Call, Expr, Name, Number, labels_in

SUM, PRODUCT, ATOM = range(3)


def math(*parts: str) -> str:
    return f'<math displaystyle="true">{_row(*parts)}</math>'


def derivative(name: str) -> str:
    d = '<mi mathvariant="normal">d</mi>'
    gap = '<mspace width="0.2em"/>' * (len(name) > 2)
    return f"<mfrac>{_row(d, gap, symbol(name))}{_row(d, '<mi>t</mi>')}</mfrac>"


def operator(text: str) -> str:
    return f"<mo>{escape(text)}</mo>"


def symbol(name: str) -> str:
    """`beta1` as a Greek letter with a subscript; `I0` likewise; a longer word as it is."""
    if labels := labels_in(name):
        whole = name.partition("[")[0]
        return f"<msub>{symbol(whole) if whole else _row()}<mtext>{escape(', '.join(labels))}</mtext></msub>"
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
        return symbol(expr.name)
    if isinstance(expr, Number):
        text, own = _number(expr.value)
    else:
        assert isinstance(expr, Call)
        text, own = _call(expr)
    return _brackets(text) if own < binding else text


def _call(node: Call) -> tuple[str, int]:
    first, last = node.args[0], node.args[-1]
    if node.op == "+":
        terms = [typeset(first)]
        for term in node.args[1:]:
            negated = isinstance(term, Call) and term.op == "neg"
            inner = term.args[0] if isinstance(term, Call) and negated else term
            terms += [operator("−" if negated else "+"), typeset(inner, PRODUCT)]
        return _row(*terms), SUM
    if node.op == "neg":
        return _row(operator("−"), typeset(first, PRODUCT)), SUM
    if node.op == "*" and isinstance(first, Call) and first.op == "neg":
        return _call(Call("neg", (Call("*", (first.args[0], last)),)))
    if node.op == "*":
        right = typeset(last, PRODUCT)
        worded = any(len(_greek(name.rstrip("0123456789").split("_")[0])) > 1 for name in node.names)
        dotted = worded or right.replace("<mrow>", "").replace("<msup>", "").startswith("<mn>")
        return _row(typeset(first, PRODUCT), operator("·") if dotted else '<mspace width="0.17em"/>', right), PRODUCT
    if node.op == "@":
        sides = [typeset(arg, PRODUCT if isinstance(arg, Call) and arg.op in ("/", "^") else ATOM) for arg in node.args]
        return _row(operator("@").join(sides)), SUM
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
    arguments = operator(",").join(typeset(arg) for arg in node.args)
    return _row(f"<mi>{node.op}</mi>" * (node.op != "list"), _brackets(arguments)), ATOM


def _number(value: float) -> tuple[str, int]:
    digits, _, exponent = f"{abs(value):.10g}".partition("e")
    text, binding = f"<mn>{digits}</mn>", ATOM
    if exponent:
        power = f"<msup><mn>10</mn><mn>{int(exponent)}</mn></msup>".replace("-", "−")
        text, binding = _row(text, operator("×"), power), PRODUCT
    return (_row(operator("−"), text), SUM) if value < 0 else (text, binding)


def _greek(word: str) -> str:
    case, spelt = "CAPITAL" if word[:1].isupper() else "SMALL", word.upper().replace("LAMBDA", "LAMDA")
    if word[1:].islower() and word.isascii():
        with suppress(KeyError):
            return unicodedata.lookup(f"GREEK {case} LETTER {spelt}")
    return word


def _brackets(inner: str) -> str:
    return _row(operator("("), inner, operator(")"))


def _row(*parts: str) -> str:
    return f"<mrow>{''.join(parts)}</mrow>"
