"""Formulas as a LaTeX document that needs only amsmath, beginning with the model's own equations."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter

from epicontrol.errors import InputError
from epicontrol.language.expression.tree import TIME, labels_in, stem
from epicontrol.language.steps import Steps
from epicontrol.language.wording import greek_name
from epicontrol.model.formulas import Formulas, symbol

HEAD = r"""\documentclass{article}
\usepackage{amsmath}
\setlength{\textwidth}{16.5cm}
\setlength{\oddsidemargin}{0cm}
\allowdisplaybreaks
\sloppy
\begin{document}"""
MOST_STEPS = 12
LINE = 72
"""About so many printed characters fit beside an equation's left side."""
GREEK = re.findall(
    r"\w+",
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
)
ESCAPES = {mark: f"\\{mark}" for mark in "#$%&_{}"}
ESCAPES |= {
    mark: f"\\text{word}{{}}"
    for mark, word in zip("\\^~<>|", ("backslash", "asciicircum", "asciitilde", "less", "greater", "bar"), strict=True)
}
ESCAPES |= {"≤": "$\\le$", "≥": "$\\ge$", "−": "-", "→": "$\\to$", "[": "{[}", "]": "{]}"}


def text(words: str) -> str:
    """A user's words, which stay text. A letter that LaTeX has no type for is given as its code point."""

    def typed(letter: str) -> str:
        if (greek := greek_name(letter)) in GREEK:
            return f"$\\{greek}$"
        known = " " <= letter <= "~" or "À" <= letter <= "ÿ" or letter in "–—‘’“”°£€"
        return ESCAPES.get(letter, letter if known and letter not in "ÐðÞþ" else f"(U+{ord(letter):04X})")

    return "".join(map(typed, " ".join(words.split())))


def _word(word: str) -> str:
    if greek_name(word) in GREEK:
        return f"\\{greek_name(word)}"
    return (
        word
        if word.isascii() and (word.isdigit() or (len(word) == 1 and word.isalpha()))
        else f"\\text{{{text(word)}}}"
    )


def name_of(name: str) -> str:
    """`beta_w` and `I0` have subscripts, and so has a stratum's value. A longer word stays upright."""
    if name == TIME:
        return "t"
    found = re.fullmatch(r"([^\W\d_]+)_?((?<=_)\w+|\d*)", stem(name)) if name.endswith("]") or "[" not in name else None
    base, index = (found[1], [found[2]]) if found and (len(found[1]) == 1 or found[1] in GREEK) else (name, [])
    base, index = (stem(base), [*index, *labels_in(name)]) if name.endswith("]") else (base, index)
    return _word(base) + (f"_{{{','.join(map(_word, filter(None, index)))}}}" if any(index) else "")


class Typeset(sp.Dummy):
    """A symbol of ours, whose name is LaTeX already. It can clash with none of the user's."""


class _Printer(LatexPrinter):
    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        found = str(expr.name) if isinstance(expr, Typeset) else name_of(expr.name)
        return f"\\mathop{{{found}}}\\nolimits" if found.startswith("\\text") else found  # A word needs room.

    _print_Dummy = _print_Symbol

    def _print_Float(self, expr: Any) -> str:
        return str(super()._print_Float(sp.Float(expr, 6)))

    def _print_Heaviside(self, expr: Any, exp: Any = None) -> str:
        return f"\\mathbf{{1}}\\left[{self._print(expr.args[0])} > 0\\right]"


def latex(expr: Any) -> str:
    """A fraction that came from a decimal is one again."""
    decimals = {own: sp.Float(own) for own in expr.atoms(sp.Rational) if own.q > 4}
    return str(_Printer({"full_prec": False}).doprint(expr.xreplace(decimals)))


def equation(left: str, *terms: Any) -> str:
    """A row of `align`, broken between its terms where it is long."""
    lines = [f"{left} &="]
    for number, term in enumerate(part for own in terms for part in (own.as_ordered_terms() if own.is_Add else [own])):
        own = (
            f"- {latex(-term)}"
            if term.could_extract_minus_sign() and not (-term).is_Add
            else f"{'+ ' if number else ''}{latex(term)}"
        )
        if number and _width(lines[-1] + own) > LINE:
            lines.append("\\nonumber \\\\\n  &\\quad")
        lines[-1] += f" {own}"
    return " ".join(lines) + (" 0" if not terms else "")


def _width(formula: str) -> int:
    return len(
        re.sub(
            r"\\(left|right|text|frac|nonumber|nolimits|mathop)|[{}_^ &]",
            "",
            re.sub(r"\\(?!left|right|text|frac|no|mathop)[a-zA-Z]+", "x", formula),
        )
    )


def aligned(rows: Iterable[str]) -> str:
    return "\\begin{align}\n" + " \\\\\n".join(rows) + "\n\\end{align}"


def rate_of(state: str, euler: float | None) -> str:
    """The left side of a state's equation."""
    return f"\\frac{{{state}(t + \\Delta t) - {state}(t)}}{{\\Delta t}}" if euler else f"\\frac{{d {state}}}{{dt}}"


def _require_distinct(names: Iterable[str]) -> None:
    printed: dict[str, str] = {}
    for name in names:
        if (other := printed.setdefault(name_of(name), name)) != name:
            raise InputError(f"{other} and {name} would be printed alike. Rename one of them.", ("model",))


def _in_time(name: str, steps: Steps) -> str:
    """What a parameter that changes with time is."""
    times, values = ([latex(sp.Float(each)) for each in own.tolist()] for own in (steps.times, steps.values))
    if len(values) > MOST_STEPS:
        return f"${name_of(name)}$ is a given function of time, and is ${values[-1]}$ at $t = {times[-1]}$."
    parts = (
        f"${value}$ {'at' if steps.linear else 'from'} $t = {at}$" for at, value in zip(times, values, strict=True)
    )
    return f"${name_of(name)}$ is {', '.join(parts)}{', and linear in between' if steps.linear else ''}."


def model_section(formulas: Formulas, labels: Iterable[tuple[str, str]]) -> Iterator[str]:
    equations, system = formulas.equations, formulas.equations.system()
    _require_distinct([*system.states, *system.given])
    yield "\\section*{The model}"
    yield aligned(
        equation(rate_of(name_of(name), system.euler), formulas.of(rate)) for name, rate in system.rates.items()
    )
    starts = (
        f"${name_of(name)}({system.start:g}) = {latex(formulas.of(own))}$" for name, own in system.initial.items()
    )
    yield f"It starts from {', '.join(starts)}." + (
        f" Its step is $\\Delta t = {system.euler}$." if system.euler else ""
    )
    if values := [f"${latex(symbol(name))} = {latex(sp.Float(own))}$" for name, own in system.constants.items()]:
        yield f"The parameters are {', '.join(values)}."
    for name, steps in system.inputs.items():
        if name in equations.model.parameters:
            yield _in_time(name, steps)
    for name, own in equations.stages.names.items():
        total, count = name_of(name), len(own) + 1
        yield f"A stay in ${total}$ has {count} stages. ${name_of(own[0])}$ is {count} times the number in the first,"
        yield f"and so on for each but the last, which holds the rest of ${total}$."
    if meanings := [f"${name_of(name)}$: {text(label)}" for name, label in labels]:
        yield f"{'; '.join(meanings)}."


def document(parts: Iterable[str]) -> str:
    return "\n".join([HEAD, *parts, "\\end{document}\n"])
