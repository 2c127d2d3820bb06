"""One reading for each limit that the user wrote."""

from collections.abc import Iterable
from itertools import groupby

from epicontrol.methods.check import Outcome, Reading


def tightest(readings: Iterable[Reading]) -> list[Reading]:
    """A limit on every stratum, or in every case, is read where it comes nearest to being broken."""
    stated = groupby((reading for reading in readings if reading.limit.stated), key=lambda reading: reading.limit.item)
    return [max(own, key=lambda reading: reading.excess) for _, own in stated]


def by_text(outcome: Outcome) -> dict[str, Reading]:
    """The copies of a limit in several cases share its text, and the worst stands for them."""
    texts = groupby(outcome.readings, key=lambda reading: reading.limit.text)
    return {text: max(own, key=lambda reading: reading.excess) for text, own in texts}
