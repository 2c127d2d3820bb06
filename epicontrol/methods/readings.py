"""One reading for each limit that the user wrote."""

from collections.abc import Iterable
from itertools import groupby

from epicontrol.methods.check import Reading


def tightest(readings: Iterable[Reading]) -> list[Reading]:
    """A limit on every stratum, or in every case, is read where it comes nearest to being broken."""
    stated = groupby((reading for reading in readings if reading.limit.stated), key=lambda reading: reading.limit.item)
    return [max(own, key=lambda reading: reading.excess) for _, own in stated]
