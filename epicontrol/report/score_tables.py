"""The weighted interval scores, as tables and headline figures. `found` is what `scores.summary` gives."""

from collections.abc import Iterator, Mapping
from typing import Any

from epicontrol.forecast.scores import SPLITS
from epicontrol.forecast.sentences import leading, named, ratio, wis_figure
from epicontrol.hub.layout import OURS, model_words
from epicontrol.report.table import NONE, Table

MOST_RATIOS = 3


def tables(found: Mapping[str, Any], subject: str = OURS, ours: str = "The model") -> Iterator[Table]:
    """The models side by side, and then the subject's scores by horizon, location and target."""
    if not found.get("wis"):
        return
    ratios, intervals = found["wis_ratios"], list(found["coverage"][subject])
    held = [f"{name}% coverage" for name in intervals]
    rows = [
        [ours if model == OURS else model_words(model), *_cells(found, model, [ratios.get(model)], intervals)]
        for model in [subject, *leading({model: ratios.get(model, 0) for model in found["wis"] if model != subject})]
    ]
    yield Table(["Forecast", "Scored", "Mean WIS", f"{ours if subject == OURS else subject} ÷ this", *held], rows)
    for split in (split for split in SPLITS if found.get(f"by_{split}")):
        yield side_by_side(split.capitalize(), found[f"by_{split}"], found, subject)


def side_by_side(
    heading: str, parts: Mapping[str, Mapping[str, Any]], found: Mapping[str, Any], subject: str = OURS
) -> Table:
    """The subject's scores in each part, against the models that lead in `found`."""
    against, intervals = leading(found["wis_ratios"])[:MOST_RATIOS], list(found["coverage"][subject])
    rows = [
        [label, *_cells(own, subject, list(map(own["wis_ratios"].get, against)), intervals)]
        for label, own in parts.items()
    ]
    ratios = [f"÷ {model_words(model)}" for model in against]
    return Table([heading, "Scored", "Mean WIS", *ratios, *(f"{name}% coverage" for name in intervals)], rows)


def key_figures(found: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    for model in leading(found.get("wis_ratios", {}))[:1]:
        value, note = found["wis_ratios"][model], "the weighted interval score: below 1 is better"
        yield {"label": f"WIS against {named(model)}", "value": ratio(value), "note": note, "doubt": value > 1}
    for name, share in found.get("coverage", {}).get(OURS, {}).items():
        note = f"of {found['scored'][OURS]:,} outcomes"
        yield {"label": f"Within the {name}% intervals", "value": f"{share:.0%}", "note": note}


def _cells(found: Mapping[str, Any], model: str, ratios: list[float | None], intervals: list[str]) -> list[str]:
    shares = map(found["coverage"][model].get, intervals)
    return [
        f"{found['scored'][model]:,}",
        wis_figure(found["wis"][model]),
        *(NONE if value is None else f"{value:.3f}" for value in ratios),
        *(NONE if share is None else f"{share:.1%}" for share in shares),
    ]
