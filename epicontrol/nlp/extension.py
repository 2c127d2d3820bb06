"""The rules for what `extend` may add, on either back end."""

import numpy as np

from epicontrol.errors import InputError

INTEGER = (
    "{name} is an integer variable. IPOPT would solve it as a fraction and report success. "
    "Make it continuous, or solve once for each of its values."
)


def added_variable(
    name: str, start: float | None, lower: float | None, upper: float | None
) -> tuple[float, float, float]:
    """A new variable's (start, lower, upper). The start is within the bounds, and by default between them."""
    bounds = [bound for bound in (lower, upper) if bound is not None and np.isfinite(bound)]
    if start is None and not bounds:
        raise InputError(f"{name} has no start and no bounds, so its scale is unknown. Give it either.", ("extend",))
    lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
    return float(np.clip(np.mean(bounds) if start is None else start, lower, upper)), lower, upper


def refuse_returned(returned: object, expression: type) -> None:
    """A constraint that is only returned would be dropped in silence."""
    if any(isinstance(item, expression) for item in (returned if isinstance(returned, list | tuple) else [returned])):
        raise InputError("What extend returns is not used. Add it to the model that extend is given.", ("extend",))
