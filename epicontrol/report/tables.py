"""Tables and key figures as text, and those of weighted interval scores, which a page and the terminal both show."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from epicontrol.forecast.scores import SPLITS
from epicontrol.forecast.sentences import leading, named, ratio, wis_figure
from epicontrol.hub.layout import OURS, model_words
from epicontrol.language.wording import figure

NONE = "–"
WIDEST = 9
"""The most columns that paper has room for."""


class KeyFigure(NamedTuple):
    """A large figure at the head of a page. A `doubtful` one is drawn as a warning."""

    label: str
    value: str
    note: str
    doubtful: bool = False


def key_value(value: float) -> str:
    """A key figure's value, to three significant digits."""
    return figure(float(f"{value:.3g}") if abs(value) >= 10_000 else value, 3)


def cell(value: float | None) -> str:
    return NONE if value is None else figure(value)


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def transposed(self) -> "Table":
        header, *rows = map(list, zip(self.header, *self.rows, strict=True))
        return Table(header, rows)

    def parts(self) -> list["Table"]:
        """The table cut into parts that fit on paper, each of which repeats the first column."""
        others = range(1, len(self.header))
        size = math.ceil(len(others) / math.ceil(len(others) / (WIDEST - 1))) if others else 1
        cuts = ([[row[0], *row[at : at + size]] for row in (self.header, *self.rows)] for at in others[::size] or [1])
        return [Table(header, rows) for header, *rows in cuts]

    def lines(self) -> list[str]:
        """As a terminal shows it: the first column to the left, and the others to the right."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        return [
            "  ".join([first.ljust(widths[0]), *map(str.rjust, others, widths[1:])])
            for first, *others in (self.header, *self.rows)
        ]


MOST_RATIOS = 3


def score_tables(scores: Mapping[str, Any], subject: str = OURS, ours: str = "The model") -> Iterator[Table]:
    """The models side by side, and then the `subject`'s scores by horizon, location and target.

    `scores` is what `forecast.scores.summary` gives, and `ours` is what to call our own model.
    """
    if not scores.get("wis"):
        return
    ratios, intervals = scores["wis_ratios"], list(scores["coverage"][subject])
    held = [f"{name}% coverage" for name in intervals]
    rows = [
        [ours if model == OURS else model_words(model), *_cells(scores, model, [ratios.get(model)], intervals)]
        for model in [subject, *leading({model: ratios.get(model, 0) for model in scores["wis"] if model != subject})]
    ]
    yield Table(["Forecast", "Scored", "Mean WIS", f"{ours if subject == OURS else subject} ÷ this", *held], rows)
    for split in SPLITS:
        if parts := scores.get(f"by_{split}"):
            yield scores_by_part(split.capitalize(), parts, scores, subject)


def scores_by_part(
    heading: str, parts: Mapping[str, Mapping[str, Any]], scores: Mapping[str, Any], subject: str = OURS
) -> Table:
    """The subject's scores in each part, against the models that lead in `scores`."""
    against, intervals = leading(scores["wis_ratios"])[:MOST_RATIOS], list(scores["coverage"][subject])
    rows = [
        [label, *_cells(own, subject, list(map(own["wis_ratios"].get, against)), intervals)]
        for label, own in parts.items()
    ]
    ratios = [f"÷ {model_words(model)}" for model in against]
    return Table([heading, "Scored", "Mean WIS", *ratios, *(f"{name}% coverage" for name in intervals)], rows)


def score_figures(scores: Mapping[str, Any]) -> Iterator[KeyFigure]:
    """Our WIS against that of the leading rival, and the coverage of our intervals."""
    if rivals := leading(scores.get("wis_ratios", {})):
        value, note = scores["wis_ratios"][rivals[0]], "the weighted interval score: below 1 is better"
        yield KeyFigure(f"WIS against {named(rivals[0])}", ratio(value), note, doubtful=value > 1)
    for name, share in scores.get("coverage", {}).get(OURS, {}).items():
        yield KeyFigure(f"Within the {name}% intervals", f"{share:.0%}", f"of {scores['scored'][OURS]:,} outcomes")


def _cells(scores: Mapping[str, Any], model: str, ratios: list[float | None], intervals: list[str]) -> list[str]:
    shares = map(scores["coverage"][model].get, intervals)
    return [
        f"{scores['scored'][model]:,}",
        wis_figure(scores["wis"][model]),
        *(NONE if value is None else f"{value:.3f}" for value in ratios),
        *(NONE if share is None else f"{share:.1%}" for share in shares),
    ]


def interval_words(ends: tuple[float, float] | None) -> str:
    """The two ends, with as many digits as it takes to tell them apart."""
    if ends is None or any(map(math.isnan, ends)):
        return "not given"
    digits = next((count for count in (3, 4, 5) if figure(ends[0], count) != figure(ends[1], count)), 3)
    return " to ".join(figure(end, digits) for end in ends)
