"""The labels of a model's strata, on one axis or several; and a list of values that knows its axes."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import combinations, product
from math import prod
from typing import Any, Self

from epicontrol.errors import InputError, nearest
from epicontrol.language.declaration import one_or_more, plain
from epicontrol.language.wording import listed

JOINT = ":"

Axes = tuple[str, ...]
"""The names of some axes, in the model's order. The one axis of a plain list of strata has the name ""."""


class Labels(tuple[str, ...]):
    """Each stratum's label. With several `axes` it joins one of each, as in 65+:North, and the last moves fastest."""

    axes: dict[str, tuple[str, ...]]

    def __new__(cls, axes: Mapping[str, Iterable[str]] = {}) -> Self:
        own = {name: tuple(labels) for name, labels in axes.items()}
        found = super().__new__(cls, map(JOINT.join, product(*own.values())) if own else ())
        found.axes = own
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return Labels, (self.axes,)

    def to_dict(self) -> Any:
        return list(self) if "" in self.axes or not self else {name: list(own) for name, own in self.axes.items()}

    @property
    def crossed(self) -> bool:
        """Whether there are several axes."""
        return len(self.axes) > 1

    def along(self, axes: Iterable[str]) -> "Labels":
        """Those of some of the axes alone."""
        return Labels({name: self.axes[name] for name in axes})

    def size(self, axes: Iterable[str]) -> int:
        return prod(len(self.axes[name]) for name in axes)

    def ordered(self, axes: Iterable[str]) -> Axes:
        wanted = set(axes)
        return tuple(name for name in self.axes if name in wanted)

    @cached_property
    def subsets(self) -> list[Axes]:
        """Every set of axes along which a value may vary, the largest first."""
        return [own for count in range(len(self.axes), 0, -1) for own in combinations(self.axes, count)]

    @cached_property
    def every(self) -> dict[str, None]:
        """In order, the labels of the strata and of each smaller set of axes."""
        return dict.fromkeys(label for axes in self.subsets for label in self.along(axes))

    def named(self, given: Any) -> Axes:
        """The axes that a user names, in the order given."""
        names = one_or_more(given)
        for name in names:
            if not isinstance(name, str) or not name or name not in self.axes:
                named = [own for own in self.axes if own]
                cure = nearest(str(name), named) if named else 'Name them, as in strata = { age = ["young", "old"] }.'
                raise InputError(f"The strata have no axis called {name}. {cure}")
        if not names or len(set(names)) < len(names):
            raise InputError("Name each axis once.")
        return tuple(names)

    def positions(self, label: str, preferred: Axes = ()) -> dict[str, int]:
        """The place on each axis that a label names, which may be only some. A shared label goes to the `preferred`."""
        parts = [part.strip("\"' ") for part in label.split(JOINT)] if self.crossed else [label]
        for axes in (preferred, tuple(self.axes)):
            if len(parts) == len(axes) and all(part in self.axes[a] for a, part in zip(axes, parts, strict=True)):
                return {axis: self.axes[axis].index(part) for axis, part in zip(axes, parts, strict=True)}
        found: dict[str, int] = {}
        for part in parts:
            owners = [axis for axis, own in self.axes.items() if part in own and axis not in found]
            if not owners:
                known = [each for own in self.axes.values() for each in own]
                raise InputError(f"'{label if part in known else part}' is not a stratum. {nearest(part, known)}")
            if len(owners) > 1:
                raise InputError(f"'{part}' is a label of {listed(owners)}. Give one for each axis, as in {self[0]}.")
            found[owners[0]] = self.axes[owners[0]].index(part)
        return found

    def of_length(self, length: int, what: str) -> Axes:
        """The axes along which so many values lie. `what` opens the message, if that is not one set."""
        fitting = [axes for axes in self.subsets if self.size(axes) == length and all(self.size([a]) > 1 for a in axes)]
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            either = listed((" by ".join(axes) for axes in fitting), "or")
            cure = f'Say which, as in {{ values = ..., axis = "{fitting[-1][0]}" }}.'
            raise InputError(f"{what}, which fits the axis {either}. {cure}")
        sizes = listed(f"{name} has {len(own)} labels" for name, own in self.axes.items())
        raise InputError(f"{what}, which fits no axis: {sizes}, for {len(self):,} strata. Correct either.")


class Along(tuple[Any, ...]):
    """A vector or a matrix that belongs to some of several `axes`, and is the same along the others."""

    axes: Axes

    def __new__(cls, values: Iterable[Any], axes: Axes) -> Self:
        found = super().__new__(cls, values)
        found.axes = axes
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return Along, (tuple(self), self.axes)

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True and self.axes == getattr(other, "axes", self.axes)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

    def to_dict(self) -> dict[str, Any]:
        return {"values": plain(tuple(self)), "axis": list(self.axes) if self.axes[1:] else self.axes[0]}


NO_LABELS = Labels()


def like(old: Any, values: Iterable[Any]) -> tuple[Any, ...]:
    """The `values`, on the axes of the `old` ones."""
    return Along(values, old.axes) if isinstance(old, Along) else tuple(values)


def every_label(labels: Iterable[str]) -> Mapping[str, None]:
    """Those that a name may carry, in order."""
    return labels.every if isinstance(labels, Labels) else dict.fromkeys(labels)
