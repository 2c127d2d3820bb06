"""The CasADi model that `extend` and `to_casadi` show, and the rules for extensions that both back ends share."""

from collections.abc import Callable
from typing import Any, Self

import casadi as ca
import numpy as np

from epicontrol.errors import InputError, nearest
from epicontrol.model.strata import by_stratum
from epicontrol.nlp.layout import Layout
from epicontrol.nlp.program import Block, Program, Transcription, unscaled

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
    """Refuse an `extend` that returns an expression, since that would be dropped in silence."""
    if any(isinstance(item, expression) for item in (returned if isinstance(returned, list | tuple) else [returned])):
        raise InputError("What extend returns is not used. Add it to the model that extend is given.", ("extend",))


_NOT_PYOMO = 'This is the CasADi model; for Pyomo, solve with Collocation(backend="pyomo").'


class CasadiModel:
    """A `casadi.Opti`, with the problem's unknowns under the user's names and in the user's units.

    `model.I`, or `model["I"]`, is a column with a compartment's value at each time in `model.t`. So is a varying
    rate. A control's column holds the value from each of those times onwards. An estimated parameter is a scalar.
    With strata, `model["I[65+]"]` is one of them, and `model.I` has a column for each.
    """

    opti: Any
    """The `casadi.Opti` itself."""
    t: np.ndarray
    """The times at which the states are unknowns."""

    def __init__(self, layout: Layout, opti: Any, values: Any, weight: float) -> None:
        description = layout.description
        columns = {
            name: values[(index[layout.mesh.onward] if name in description.controls else index).tolist()]
            for name, index in layout.index.items()
        }
        for name, rate in description.rates.items():
            columns[name] = ca.interp1d(rate.knots.tolist(), columns[name], layout.mesh.points.tolist())
        for whole, names in by_stratum(columns, labels := description.structure.equations.strata.labels).items():
            if (
                len(names) in map(labels.size, labels.subsets)
                and len({columns[name].shape for name in names.values()}) == 1
            ):
                columns[whole] = ca.horzcat(*(columns[name] for name in names.values()))
        own = {"opti": opti, "t": layout.mesh.points, "_weight": weight, "_labels": {}, "_columns": columns}
        vars(self).update(own, _sign=-1 if description.maximize else 1)

    @property
    def objective(self) -> Any:
        """In the user's units, where `opti.f` is scaled. Inside `extend` it holds only what has been added."""
        return self._sign * self.opti.f / self._weight

    def __getitem__(self, name: str) -> Any:
        return self._columns[name]

    def __getattr__(self, name: str) -> Any:
        columns = self.__dict__.get("_columns", {})
        if name not in columns:
            raise AttributeError(f"'{name}' is not an unknown of this problem. {nearest(name, columns)} {_NOT_PYOMO}")
        return columns[name]

    def __setattr__(self, name: str, value: Any) -> None:
        raise InputError(f"Setting .{name} would have no effect: use .subject_to(...). {_NOT_PYOMO}", ("extend",))

    def subject_to(self, constraint: Any) -> None:
        """Add a constraint, such as `model.I <= 100`."""
        self.opti.subject_to(constraint)

    def add_cost(self, cost: Any) -> None:
        """Add a term to what is minimised; or take it from what is maximised."""
        self.opti.minimize(self.opti.f + self._weight * cost)

    def variable(self, name: str, start: float | None = None, bounds: tuple[float, float] | None = None) -> Any:
        """A new continuous unknown. Its `start` or its `bounds` set its scale."""
        start, lower, upper = added_variable(name, start, *(bounds or (None, None)))
        symbol = self.opti.variable()
        self.opti.set_initial(symbol, start)
        if bounds:
            self.opti.subject_to(self.opti.bounded(lower, symbol, upper))
        self._labels[hash(symbol)] = name
        return symbol

    @classmethod
    def whole(cls, layout: Layout, program: Program, options: dict[str, Any]) -> Self:
        """The whole program, scaled and initialised, ready for `opti.solve()`."""
        opti = ca.Opti()
        z = opti.variable(layout.size)
        f, g = ca.Function("program", [program.z], [program.f, program.g]).expand()(z)
        opti.minimize(f)
        opti.subject_to(opti.bounded(program.row_lower, g, program.row_upper))
        opti.subject_to(opti.bounded(program.lower, z, program.upper))
        opti.set_initial(z, program.start)
        opti.solver("ipopt", {"expand": True, "detect_simple_bounds": True, "print_time": False}, options)
        return cls(layout, opti, unscaled(z, ca.DM(program.scaling.scale), ca.DM(program.scaling.log)), program.weight)

    @classmethod
    def extension(cls, layout: Layout, extend: Callable[[Any], object], with_costs: bool) -> Transcription:
        """What `extend` adds. It sees the unknowns but not the dynamics, which it therefore cannot edit."""
        opti = ca.Opti()
        own = opti.variable(layout.size)
        opti.set_initial(own, layout.start)
        opti.minimize(0)
        model = cls(layout, opti, own, 1.0)
        refuse_returned(extend(model), ca.MX)
        inside = opti.advanced
        symbols = [s for s in inside.symvar() if inside.get_meta(s).type == ca.OPTI_VAR and not ca.is_equal(s, own)]
        added = {}
        for number, symbol in enumerate(symbols, 1):
            label = model._labels.get(hash(symbol), f"variable {number}")
            if inside.get_meta(symbol).domain != inside.get_meta(own).domain:
                raise InputError(INTEGER.format(name=label), ("extend",))
            for i, start in enumerate(np.ravel(opti.value(symbol, opti.initial()), order="F")):
                added[label if symbol.is_scalar() else f"{label}[{i}]"] = (float(start), -np.inf, np.inf)
        unknowns = ca.veccat(own, *symbols)
        outputs = [opti.f if with_costs else ca.MX(0), opti.g if opti.ng else ca.MX(0, 1)]
        if opti.np:
            outputs = ca.substitute(outputs, [opti.p], [ca.MX(opti.value(opti.p))])
        function = ca.Function("extension", [unknowns, ca.MX.sym("data", 0)], outputs).expand()
        lower, upper = (np.ravel(opti.value(bound)) if opti.ng else 0.0 for bound in (opti.lbg, opti.ubg))
        block = Block(function, np.arange(unknowns.numel())[:, None], np.empty((0, 1)), lower, upper)
        return Transcription([block], added)
