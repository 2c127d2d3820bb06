"""A model's labels, and how they take the place of its symbols in names, formulas and sentences."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

_NAME = r"[^\W\d]\w*"
_STRATA = r"\[[^\[\]]*\]"
_SYMBOL = (
    rf"(?<![\w.'’])(?P<total>sum\()?(?P<name>{_NAME})(?P<strata>{_STRATA})?(?(total)\))"
    r"(?![\w(]|\.\w|\s*(?:\*\*|\^))"
)
"""A name with any strata, or its sum over them. Not a function, a file, a transpose or the base of a power."""
_CALL = rf"\b{_NAME}\((?!{_NAME}(?:{_STRATA})?\))(?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"
"""A function of more than one bare name. Words inside it would be harder to read than the symbols."""
_ADVICE = (
    r"(?i:(?:^|(?<=[.,:;] )|(?<=\bor ))"
    r"(?:add|correct|declare|estimate|fit|fix|give|leave out|make|multiply|name|narrow|observe|put|remove|try|use"
    r"|widen|write)"
    r" .*?(?:\.(?= |$)|$))"
)
"""From an instruction to the end of its sentence. It says what to type, and a study knows only symbols."""
_TERMS = r"\bR-hat\b|\blognormal \w+ gamma\b|\b\d+ (?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)\w*"
"""Phrases of our own that hold what could be a symbol."""
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi rho sigma tau phi chi psi omega"
_SHORT_WORDS = "a an as at be by do go if in is it no of on or so to up"
_OUR_NAMES = ("R0", "Rt", "AIC", "WIS", "MCMC", "IPOPT", "SVD", "Euler", "Laplace", "Poisson")
"""One of these is the model's only where it is given a value, and not where the model "gives" it."""
_BEFORE_A_WORD = re.compile(
    r"(?:\b(?:the|an?|its|their|each|every|no|this|whose|first|sample|was) |\w-)$", re.IGNORECASE
)
_BEFORE_A_SYMBOL = re.compile(
    r"(?:\w\(|[-+*/@] |[*/]|% on |\b(?:(?:size|draws|residuals|left) of|means over|data, sets|found for|leave open"
    r"|nothing about|model fits|set) )$"
)
_AFTER_A_SYMBOL = re.compile(
    r" ?[+*/@<>]| (?:(?:=|is|is at most|is at least|at|reaches|from|up to|down to) -?\d|at or (?:above|below)"
    r"|(?:peaks|ends) at (?:its|-?\d)|never rises|(?:falls|starts) below|becomes too|jumps from|is on its"
    r"|changing over time|is taken to have|cannot be told|comes out flat|\(at \d|\(by more)"
)
_AFTER_NO_ARTICLE = re.compile(r"[.,:;)]| (?:and|or|is|has|to)\b")


@dataclass(frozen=True)
class Glossary:
    """The `labels` by symbol. `others` are further words of the user's that a sentence may hold, such as strata."""

    labels: Mapping[str, str] = field(default_factory=dict)
    others: frozenset[str] = frozenset()

    @classmethod
    def of(cls, labels: Mapping[str, str], others: Collection[str] = ()) -> Self:
        """Symbols that share a label are told apart: "Ill (I1)" and "Ill (I2)"."""
        uses = Counter(labels.values())
        return cls({n: text if uses[text] == 1 else f"{text} ({n})" for n, text in labels.items()}, frozenset(others))

    def without(self, names: Collection[str]) -> Self:
        return replace(self, labels={name: text for name, text in self.labels.items() if name not in names})

    def name(self, name: str) -> str:
        """The label of a name, with any strata: "People in hospital (65+)" for H[65+]. Any other text is kept."""
        found = re.fullmatch(rf"({_NAME})((?:{_STRATA})?)", name)
        if not found or found[1] not in self.labels:
            return name
        return self.labels[found[1]] + (f" ({', '.join(re.split(', ?', found[2][1:-1]))})" if found[2] else "")

    def formula(self, text: str) -> str:
        """An expression with labels for its names. It may end in a stratum, as a limit's subject does: "H in 65+"."""
        if not self.labels:
            return text
        expression, within, stratum = text.partition(" in ")
        if within and expression in self.labels:
            return self.name(f"{expression}[{stratum}]")
        return re.sub(f"{_CALL}|{_STRATA}|{_SYMBOL}", self._label, expression) + within + stratum

    def sentence(self, text: str) -> str:
        """Our prose with labels for its symbols, except in quotations and advice. A second pass changes nothing."""
        if not self.labels:
            return text
        return self._in_prose.sub(lambda found: self._label(found) if self._is_symbol(found) else found[0], text)

    @cached_property
    def _in_prose(self) -> re.Pattern[str]:
        """Matches each candidate for a label; and, with no group `name`, each stretch that is kept as it is."""
        labels = "|".join(map(re.escape, sorted(self.labels.values(), key=len, reverse=True)))
        strata = "|".join(map(re.escape, sorted(self.others, key=len, reverse=True))) or "(?!)"
        place = rf"(?: in (?P<place>(?:{strata})(?:, (?:{strata}))*)(?![\w+-]))?"
        kept = [rf"(?<!\w)(?:{labels})(?!\w)", '"[^"]*"', r"`[^`]*`", _ADVICE, _TERMS, _CALL, _STRATA]
        return re.compile("|".join([*kept, _SYMBOL + place]))

    def _label(self, found: re.Match[str]) -> str:
        if found["name"] not in self.labels:
            return found[0]
        place = found.groupdict().get("place")
        if place and not found["strata"]:
            return self.name(f"{found['name']}[{place}]")
        return self.name(found["name"] + (found["strata"] or "")) + (f" in {place}" if place else "")

    def _is_symbol(self, found: re.Match[str]) -> bool:
        """A name that could be one of our words is a symbol only where it stands as no word of ours would."""
        if (name := found["name"]) not in self.labels:
            return False
        if found[0] != name or not self._could_be_a_word(name):
            return True
        before, after = found.string[: found.start()], found.string[found.end() :]
        if name in _OUR_NAMES:
            return after.startswith(" = ") and not before.endswith("gives ")
        if _BEFORE_A_WORD.search(before):
            return False
        if name not in self.others and _is_in_the_wrong_case(name, before):
            return True
        if name in ("a", "A"):
            return bool(_AFTER_NO_ARTICLE.match(after) or _AFTER_A_SYMBOL.match(after))
        return bool(_AFTER_A_SYMBOL.match(after) or _BEFORE_A_SYMBOL.search(before))

    def _could_be_a_word(self, name: str) -> bool:
        if name in _OUR_NAMES or name in self.others:
            return True
        word = name[0].lower() + name[1:]
        return word in _SHORT_WORDS.split() or (bool(re.fullmatch("[a-z]{3,}", word)) and word not in _GREEK.split())


def _is_in_the_wrong_case(word: str, before: str) -> bool:
    """Whether a word opens a sentence with a small letter, or has a capital in the middle of one."""
    if not before or before.endswith(". "):
        return word[0].islower()
    return word[0].isupper() and not before.endswith(": ")
