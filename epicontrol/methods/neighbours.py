"""The plans that lie near one in a scan."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epicontrol.model.steps import Steps
from epicontrol.problems.description import Decisions, Description


class Neighbour(NamedTuple):
    """The optimal `policy` where the scanned value is higher by `offset`."""

    offset: float
    policy: Mapping[str, Steps]


def between(description: Description, near: Sequence[Neighbour]) -> Decisions:
    """The polynomial through the neighbours' policies, at no offset, within the bounds."""
    offsets = np.array([each.offset for each in near])
    weights = [np.prod([other / (other - own) for other in offsets if other != own]) for own in offsets]
    policy = {}
    for name, bounds in description.controls.items():
        times = near[np.abs(offsets).argmin()].policy[name].times
        values = np.dot(weights, [each.policy[name].at(times) for each in near])
        policy[name] = Steps.of(times, values.clip(*bounds))
    return Decisions(policy=policy)
