"""The settings of the reduced basis."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import PlainValidator, StrictBool

from epicontrol.errors import InputError, at_key
from epicontrol.language.declaration import (
    Declaration,
    NotNegative,
    Positive,
    Written,
    choice,
    one_or_more,
    require_table,
    whole,
)
from epicontrol.methods.reduced_basis.family import Family

MOST_MODES, MOST_FAMILIES = 30, 8


def _bank(value: Any) -> tuple[Family, ...]:
    if len(entries := one_or_more(value)) > MOST_FAMILIES:
        raise InputError(f"A bank holds at most {MOST_FAMILIES} models. Merge some, with wider ranges.")
    found = []
    for position, entry in enumerate(entries):
        with at_key(position):
            keys = entry if isinstance(entry, Mapping | Family) else {"model": entry}
            found.append(keys if isinstance(keys, Family) else Family(**require_table(keys)))
    return tuple(found)


def _sizes(value: Any) -> tuple[int, ...]:
    sizes = sorted(set(map(whole, value[: MOST_MODES + 2] if isinstance(value, range) else one_or_more(value))))
    if not sizes or sizes[-1] > MOST_MODES:
        raise InputError(f"Give a number of modes from 0 to {MOST_MODES}, or a list of them.")
    return tuple(sizes)


class ReducedBasis(Declaration):
    """Each varying rate is a sum of a few modes, learnt from scenarios of detailed models (Bakhta et al., 2021).

    The modes go on past the data, and so give the rates' future. The result has a member for each size, and a
    forecast is their mean.

    Args:
        bank: The detailed models. Each is "sei5chrd" or "se2iur", or a table of `model`, `ranges`, `collapse` and
            `count`. By default those two, which suit an SIR model.
        reduction: "greedy", the enlarged non-negative greedy cone (ENG); "bounded_greedy", which also keeps under
            each rate's upper bound; "nmf"; or "svd", whose rates may change sign.
        routine: "rates" fits the rates that the rows imply, and needs `states`. "counts" fits a whole run, by IPOPT.
            By default "rates" with `states`, and otherwise "counts".
        sizes: The numbers of modes.
        exponential: Whether to add a falling exponential that is regressed on the data's own rates.
        shift: How far into the scenarios the first row may lie. The best shift up to this is searched for.
        reach: How far past the last row the modes go. By default 28 days.
        length: How long the scenarios run. By default a year.
    """

    name: Annotated[str, choice("reduced_basis")] = "reduced_basis"
    bank: Annotated[tuple[Family, ...], PlainValidator(_bank), Written(str, Family, [str | Family])] = ()
    reduction: Annotated[str, choice("greedy", "bounded_greedy", "nmf", "svd")] = "greedy"
    routine: Annotated[str, choice("rates", "counts")] | None = None
    sizes: Annotated[tuple[int, ...], PlainValidator(_sizes), Written(int, [int])] = (5, 6, 7, 8, 9, 10)
    exponential: StrictBool = True
    shift: NotNegative = 0.0
    reach: Positive | None = None
    length: Positive | None = None

    @property
    def backend(self) -> str:
        return "casadi" if self.routine == "counts" else "scipy"

    @property
    def solver(self) -> str:
        return "ipopt" if self.routine == "counts" else "nnls"
