"""The admissibility condition of Albi, Pareschi and Zanella (prop. 2.1): the law stays within its bounds unclipped."""

from collections.abc import Iterator, Mapping

import numpy as np

from epicontrol.errors import Check
from epicontrol.language.clock import Clock
from epicontrol.language.wording import figure
from epicontrol.model.feedback import Response
from epicontrol.simulation.ensemble import Runs, asked


def admissibility(laws: Mapping[str, Response], runs: Runs, clock: Clock, subject: str) -> Iterator[Check]:
    """The paper bounds the law by the peaks of its factors. Here it is read off the run itself, for any model."""
    worst = []
    for name, law in laws.items():
        push, lower, upper, gate = asked(law, runs)
        bound = np.where(push > 0, upper, lower)
        room = gate * (bound - law.idle)
        ratios = np.divide(push, room, out=np.zeros(len(push)), where=room != 0)
        at = int(ratios.argmax())
        worst.append((ratios[at], name, law.idle + push[at], bound[at], runs.times[at]))
    if not worst:
        return
    ratio, name, wanted, limit, time = max(worst)
    if ratio <= 0:
        cure = "Check that it is active, and that its perception is larger where things are worse."
        yield Check("Admissibility", False, f"{subject} never moves a control from idle. {cure}")
        return
    if ratio <= 1:
        yield Check("Admissibility", True, f"{subject} stays within the bounds without being clipped.")
        return
    yield Check(
        "Admissibility",
        False,
        f"{subject} is not admissible as it stands: on {clock.label(time)} it asks for {name} = "
        f"{figure(wanted, 3)}, past the bound of {figure(limit)}, and is clipped. That moment needs a cost "
        f"{figure(ratio, 3)} times as high, or a look-ahead that much shorter.",
    )
