"""How numbers, lists and repeated findings are worded in messages and reports."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def figure(value: float, digits: int = 4) -> str:
    """`value` to some significant digits; a large one whole, with commas between the thousands."""
    if 1000 <= abs(float(f"{value:.{digits}g}")) < 1e15:
        return f"{value:,.0f}"
    return f"{float(f'{value + 0.0:.{digits}g}'):.{max(digits, 3)}g}"


def percent(share: float) -> str:
    return f"{figure(100 * share, 2 if abs(share) < 0.995 else 3)}%"


def chance(share: float) -> str:
    """A probability that was found from draws, which never show one to be 0 or 1."""
    return (
        "under 0.1%"
        if share < 0.001
        else "over 99.9%"
        if share > 0.999
        else f"{100 * share:.{0 if 0.01 <= share < 0.99 else 1}f}%"
    )


def counted(count: int, one: str, several: str = "") -> str:
    """A count with its noun: "1 row", "1,200 rows". `several` is the plural, if that is not `one` with an s."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def listed(words: Iterable[str], joint: str = "and") -> str:
    """The words as a list in a sentence: "a, b and c"."""
    *others, last = words
    separator = ", " if joint.isalpha() else f" {joint} "
    return f"{separator.join(others)} {joint} {last}" if others else last


def few(words: Iterable[str], most: int = 4) -> str:
    """The first `most` distinct words as a list, with a count of the rest: "a, b, c, d and 7 more"."""
    words = list(dict.fromkeys(words))
    return listed(words if len(words) <= most + 1 else [*words[:most], f"{len(words) - most:,} more"])


_SUBSCRIPT = re.compile(r"\[([^\[\]]+)\]")
_DETAILS = re.compile(
    r" in [\d,]+ rows, first|-?\d[\d,.:T-]*(e[-+]?\d+)?( (Jan|Feb|Ma|Apr|Ju|Aug|Sep|Oct|Nov|Dec)\w*)?"
)


def without_details(sentence: str) -> str:
    """A sentence without its figures and dates, so that findings of one kind compare equal."""
    return _DETAILS.sub("", sentence)


OPENING = 60


def kind_of(sentence: str, about: str = "") -> str:
    """What a finding shares with like ones: its opening, without figures, dates or the name of what it is `about`."""
    return without_details(re.sub(rf"\b{re.escape(about)}\b", "", sentence))[:OPENING]


def by_kind(sentences: Mapping[str, Iterable[str]]) -> list[list[tuple[str, str]]]:
    """The `sentences` of several named things, sorted by their kind.

    Each kind is a list of the names that have such a sentence, each with its first.
    """
    kinds: dict[str, dict[str, str]] = {}
    for name, own in sentences.items():
        for sentence in own:
            kinds.setdefault(kind_of(sentence, name), {}).setdefault(name, sentence)
    return [list(own.items()) for own in kinds.values()]


def merged(sentences: Iterable[str], strata: Sequence[str]) -> dict[int, str]:
    """The `sentences` to keep, by position, when findings that are repeated in several `strata` are said once.

    One that differs from an earlier one only in its stratum and figures is dropped, and the earlier one gains "Likewise
    for ...".
    """
    kept, firsts, others = dict[int, str](), dict[str, tuple[int, str]](), dict[int, list[str]]()
    labels_known = set(getattr(strata, "every", strata))
    for position, sentence in enumerate(sentences):
        if len(named := set(_SUBSCRIPT.findall(sentence)) & labels_known) == 1:
            label = named.pop()
            form = without_details(sentence.replace(f"[{label}]", "[]"))
            first, its_label = firsts.setdefault(form, (position, label))
            if label != its_label and label not in others.get(first, ()):
                others.setdefault(first, []).append(label)
                continue
        kept[position] = sentence
    for position, labels in others.items():
        every = 2 < len(labels) == len(strata) - 1
        kept[position] += f" Likewise for {'every other stratum' if every else few(labels, 12)}."
    return kept


def spelt(value: Any) -> str:
    """A study file's value, for people to read."""
    if isinstance(value, list | Mapping | bool):
        return json.dumps(value, default=str, ensure_ascii=False)
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def short_key(key: str, keys: Iterable[str]) -> str:
    """A scanned key without its tables, as "cap" for "model.parameters.cap", unless other `keys` share that."""

    def short(key: str) -> str:
        return key.split(".", 2)[-1]

    return short(key) if list(map(short, keys)).count(short(key)) == 1 else key


def greek_name(word: str) -> str:
    """A Greek letter by its name; anything else as it is."""
    if len(word) != 1 or not (found := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(word, ""))):
        return word
    name = found[2].lower().replace("lamda", "lambda")
    return name.title() if found[1] == "CAPITAL" else name
