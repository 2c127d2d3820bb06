"""A model's vectors as one table, with a row for each stratum."""

from typing import Any

from epicontrol.model.model import Model
from epicontrol.model.wording import figure
from epicontrol.report.table import Table


def is_vector(value: Any) -> bool:
    """Whether this is a list of plain numbers."""
    return isinstance(value, tuple) and all(isinstance(each, float) for each in value)


def vectors(model: Model) -> Table | None:
    declared = {**model.parameters, **{f"{name} at the start": own for name, own in model.compartments.items()}}
    columns = {name: value for name, value in declared.items() if is_vector(value)}
    rows = [[label, *(figure(own[row], 6) for own in columns.values())] for row, label in enumerate(model.strata)]
    return Table(["Stratum", *columns], rows) if columns else None
