"""Text to tree, by recursive descent over a whitelist. Nothing is ever handed to `eval` or `ast`.

sum     = product {("+" | "-") product}
product = signed {("*" | "/" | "@") signed}
signed  = ("+" | "-") signed | part [("^" | "**") signed]
part    = atom {".T" | "[" label ["," label] "]"}
atom    = number | name | name "(" sum {"," sum} ")" | "(" sum ")" | "[" sum "," sum {"," sum} "]"
"""

import math
import re
import unicodedata
from functools import lru_cache, reduce
from typing import NamedTuple

from epicontrol.errors import InputError, nearest
from epicontrol.language.expression.evaluate import substitute
from epicontrol.language.expression.tree import ACROSS_CASES, NUMPY, Call, Expr, Name, Number, subscripted

MAX_LENGTH = 50_000
MAX_DEPTH = 60
OVER_TIME = ("integral", "final", "peak", "time_of_peak")
FUNCTIONS = (*NUMPY, "new", "cumulative", "first", "delay", "sum", "outer", "diag", "shares", *OVER_TIME, *ACROSS_CASES)
RELATIONS = ("<=", ">=", "==")

_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">="})
_NUMBER = re.compile(r"([0-9]+(_[0-9]+)*\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_RAISED = re.compile("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]")
_OPERATOR = re.compile(r"\*\*|<=|>=|==|\.T\b|[-+*/^(),@\[\]]")
_HINTS = {
    **{sign: f"Write '{sign}=' in a limit. A switch is a parameter that is just 't {sign} t1'" for sign in "<>"},
    "=": "A limit uses '<=', '>=' or '=='",
    "%": "Write a percentage as a fraction, such as 0.05",
    **dict.fromkeys("{}", "Use round brackets"),
}


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


def normalise(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFKC", name).strip()


def label(text: str) -> str:
    """One spelling for a stratum's label, with or without quotes around it."""
    text = " ".join(normalise(text).translate(_TYPESET).split())
    return text[1:-1].strip() if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


@lru_cache(maxsize=1024)
def parse(source: str | float, also: tuple[str, ...] = ()) -> Expr:
    """The tree of `source`. `also` names functions of one value that are allowed beside `FUNCTIONS`."""
    if not isinstance(source, str):
        return Number(float(source))
    parser = _Parser(source, also)
    expr = parser.sum()
    parser.finish()
    return expr


def parse_relation(text: str) -> tuple[Expr, str, Expr]:
    """`left <= right` and its kin, as (left, relation, right)."""
    parser = _Parser(text)
    left = parser.sum()
    if parser.next.kind == "end":
        raise parser.error("A limit needs '<=', '>=' or '==', as in \"I <= 100\"", parser.next.at)
    if not (relation := parser.accept(*RELATIONS)):
        parser.finish()
    right = parser.sum()
    if parser.next.text in RELATIONS:
        raise parser.error("A limit has one comparison. Write this as two limits", parser.next.at)
    parser.finish()
    return left, relation, right


class _Parser:
    """One method for each rule of the grammar above. `next` is the token that is looked ahead to."""

    def __init__(self, text: str, also: tuple[str, ...] = ()) -> None:
        self.text, self.functions = text, (*FUNCTIONS, *also)
        if len(text) > MAX_LENGTH:
            raise self.error(f"An expression may have {MAX_LENGTH:,} characters. Use definitions", MAX_LENGTH)
        if raised := _RAISED.search(text):  # Normalising would turn I² into the name I2.
            raise self.error("Write a power with '^', as in I^2", raised.start())
        self.text = normalise(text).translate(_TYPESET)
        self.position = 0
        self.nesting = 0
        self.next = self._scan()

    def error(self, message: str, at: int) -> InputError:
        """An error whose message shows the text, with a caret under the character `at`."""
        first = max(0, at - 40)
        excerpt = re.sub(r"\s", " ", self.text[first : at + 30])
        return InputError(f"{message} (character {at + 1}):\n    {excerpt}\n    {' ' * (at - first)}^")

    def _scan(self) -> _Token:
        text, at = self.text, self.position
        while at < len(text) and text[at].isspace():
            at += 1
        if at == len(text):
            return _Token("end", "", at)
        if text[at].isidentifier():
            kind, end = "name", at + 1
            while end < len(text) and ("_" + text[end]).isidentifier():
                end += 1
        elif found := _NUMBER.match(text, at):
            kind, end = "number", found.end()
        elif found := _OPERATOR.match(text, at):
            kind, end = "operator", found.end()
        else:
            hint = _HINTS.get(text[at], "Use names, numbers, + - * / ^ and round brackets")
            raise self.error(f"{text[at]!r} cannot stand here. {hint}", at)
        self.position = end
        return _Token(kind, text[at:end], at)

    def take(self) -> _Token:
        token, self.next = self.next, self._scan()
        return token

    def accept(self, *operators: str) -> str:
        """Take the next token and return its text, if it is one of these operators; or else return ""."""
        return self.take().text if self.next.text in operators else ""

    def finish(self) -> None:
        """Refuse whatever is left of the text."""
        token = self.next
        if token.kind in ("name", "number") or token.text == "(":
            raise self.error(f"An operator such as '*' is missing before '{token.text}'", token.at)
        if token.text == ",":
            raise self.error("Write numbers with a decimal point and no commas", token.at)
        if token.kind != "end":
            raise self.error(f"'{token.text}' cannot stand here. Remove it", token.at)

    def build(self, op: str, args: tuple[Expr, ...], at: int) -> Expr:
        """A node, unless it is nested too deeply or is a constant that is not finite."""
        node = Call(op, args)
        if node.depth > MAX_DEPTH:
            raise self.error("This is nested too deeply. Name its parts in definitions", at)
        if not node.names and isinstance(folded := substitute(node, {}), Number):
            self.require_finite(folded.value, at)
        return node

    def require_finite(self, value: float, at: int) -> None:
        if not math.isfinite(value):
            raise self.error("This is not a finite number. Look for an overflow or a division by zero", at)

    def sum(self) -> Expr:
        at, terms = self.next.at, [self.product()]
        while sign := self.accept("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else Call("neg", (term,)))
        return terms[0] if len(terms) == 1 else self.build("+", tuple(terms), at)

    def product(self) -> Expr:
        expr = self.signed()
        while self.next.text in ("*", "/", "@"):
            token = self.take()
            expr = self.build(token.text, (expr, self.signed()), token.at)
        return expr

    def signed(self) -> Expr:
        self.nesting += 1
        if self.nesting > MAX_DEPTH:
            raise self.error("This is nested too deeply. Name its parts in definitions", self.next.at)
        if sign := self.accept("+", "-"):
            expr = self.signed() if sign == "+" else Call("neg", (self.signed(),))
        else:
            expr, at = self.part(), self.next.at
            if self.accept("^", "**"):
                expr = self.build("^", (expr, self.signed()), at)
        self.nesting -= 1
        return expr

    def part(self) -> Expr:
        expr = self.atom()
        while self.next.text in (".T", "["):
            at = self.next.at
            if self.accept(".T"):
                expr = self.build(".T", (expr,), at)
            elif isinstance(expr, Name) and "[" not in expr.name:
                expr = Name(subscripted(expr.name, *self.labels()))
            else:
                expr = self.build("at", (expr, Name(subscripted("", *self.labels()))), at)
        return expr

    def labels(self) -> list[str]:
        """What stands in the square brackets that come next. It is text, such as 65+, and not an expression."""
        if (end := self.text.find("]", self.position)) < 0:
            raise self.error("This bracket is never closed. Add ']'", self.next.at)
        found = [label(each) for each in self.text[self.position : end].split(",")]
        self.position = end + 1
        self.next = self._scan()
        return found

    def values(self) -> list[Expr]:
        found = [self.sum()]
        while self.accept(","):
            found.append(self.sum())
        return found

    def atom(self) -> Expr:
        token = self.take()
        if token.kind == "number":
            self.require_finite(float(token.text), token.at)
            return Number(float(token.text))
        if token.kind == "name":
            return self.function(token) if self.next.text == "(" else Name(token.text)
        if token.text == "[":
            if len(values := self.values()) < 2 or not self.accept("]"):
                raise self.error("'[' begins a list with a value for each stratum. Use round brackets here", token.at)
            return self.build("list", tuple(values), token.at)
        if token.text != "(":
            raise self.error("A name, a number or '(' is missing here", token.at)
        expr = self.sum()
        self.close(token)
        return expr

    def function(self, name: _Token) -> Expr:
        if name.text not in self.functions:
            hint = nearest(name.text, self.functions)
            raise self.error(f"'{name.text}' is not a function. {hint} To multiply, write '*'", name.at)
        opening, args = self.take(), self.values()
        self.close(opening)
        if name.text in ("min", "max"):
            if len(args) < 2:
                raise self.error(f"{name.text} takes two or more values. Over time, use peak(...)", name.at)
            return reduce(lambda a, b: self.build(name.text, (a, b), name.at), args)
        if name.text == "sum" and args[1:]:
            if not all(isinstance(axis, Name) for axis in args[1:]):
                raise self.error(
                    "sum takes one value, and then any axes, as in sum(I, age). To add, write '+'", name.at
                )
        elif len(args) != (count := 2 if name.text in ("outer", "delay") else 1):
            raise self.error(f"{name.text} takes {'one value' if count == 1 else 'two values'}", name.at)
        if name.text == "first" and not isinstance(args[0], Name):
            raise self.error("first takes the name of one column. Do any arithmetic outside it", name.at)
        return self.build(name.text, tuple(args), name.at)

    def close(self, opening: _Token) -> None:
        if not self.accept(")"):
            self.finish()
            raise self.error("This bracket is never closed. Add ')'", opening.at)
