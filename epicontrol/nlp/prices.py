"""What a change in each limit's bound would do to the cost, read from the multipliers."""

from collections import defaultdict

import numpy as np

from epicontrol.nlp.layout import Layout


def cost_slopes(layout: Layout, values: np.ndarray, on_rows: np.ndarray, on_bounds: np.ndarray) -> dict[str, float]:
    """The slope of the least cost in each limit's bound, where that moves alike at all times and in all cases.

    The multipliers are in the user's units, and positive where an upper bound binds. `on_rows` has those of the
    layout's conditions, one after another, and `on_bounds` one for each unknown.
    """
    slopes, first = defaultdict[str, float](float), 0
    for condition in layout.conditions:
        own = on_rows[first : (first := first + condition.term.count)]
        slopes[condition.text] -= float(own @ condition.give.at(values) if condition.give else own.sum())
    for sign, bounds, own_bounds, others in (
        (1, layout.upper, layout.own_upper, ">="),
        (-1, layout.lower, layout.own_lower, "<="),
    ):
        setting = defaultdict[str, set[int]](set)
        for limit, unknowns, at in layout.bounding:
            if limit.relation != others:
                setting[limit.text] |= set(unknowns[(at == bounds[unknowns]) & (at != own_bounds[unknowns])].tolist())
        # Where two limits set the same bound, easing either alone gains nothing.
        claims = np.bincount(np.array([n for own in setting.values() for n in own], dtype=int), minlength=layout.size)
        for text, numbers in setting.items():
            alone = [number for number in numbers if claims[number] == 1]
            slopes[text] -= sign * float((sign * on_bounds[alone]).clip(0).sum())
    return dict(slopes)
