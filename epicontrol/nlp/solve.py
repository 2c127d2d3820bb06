"""One solve: a description on one mesh, from one guess, through a back end to a solver and back."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from epicontrol.language.expression.tree import Expr
from epicontrol.nlp import bonmin
from epicontrol.nlp.casadi_backend import CasadiModel
from epicontrol.nlp.collocation import blocks
from epicontrol.nlp.costates import Costates, by_name, from_defects, on_defects
from epicontrol.nlp.ipopt import Exit, Ipopt, Multipliers
from epicontrol.nlp.layout import Layout, smoothed
from epicontrol.nlp.program import Program, Scaling, Transcription
from epicontrol.nlp.single.condensed import Condensed, ShootingLayout, as_logarithm
from epicontrol.nlp.single.solver import solve_condensed
from epicontrol.nlp.switches import Switches
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.policy import Schedules
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh


def _shadow_prices(layout: Layout, values: np.ndarray, on_rows: np.ndarray, on_bounds: np.ndarray) -> dict[str, float]:
    """The derivative of the least cost by each limit's bound, where that moves alike at all times and in all cases.

    The multipliers are in the user's units, and positive where an upper bound binds. `on_rows` has those of the
    layout's conditions, one after another, and `on_bounds` one for each unknown. A design constant's price is that of
    whichever of its own bounds it is on.
    """
    prices, first = defaultdict[str, float](float), 0
    for condition in layout.conditions:
        own = on_rows[first : (first := first + condition.term.count)]
        prices[condition.text] -= float(own @ condition.give.at(values) if condition.give else own.sum())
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
            prices[text] -= sign * float((sign * on_bounds[alone]).clip(0).sum())
    held = [name for name in layout.description.held if name in layout.index]
    return dict(prices) | {name: -float(on_bounds[layout.index[name][0]]) for name in held}


Extend = Callable[[Any], object]


@dataclass(frozen=True)
class Attempt:
    """Everything that may change from one solve of a problem to the next.

    `guess` is sampled at the mesh's points. `size` is the objective's. `corner` is the width of smoothing.
    `multipliers` are those of a like problem on the same mesh, in the user's units.
    """

    mesh: Mesh
    guess: Run
    size: float
    logarithms: bool = True
    warm: bool = False
    corner: float = 1e-3
    multipliers: Multipliers | None = None


@dataclass(frozen=True)
class NlpResult:
    """What the NLP believes. `added_cost` and `added` are the cost and variables of the user's extension.

    `slopes` holds, for a plan, the shadow prices: the cost's derivative by each limit's bound.
    """

    exit: Exit
    iterations: int
    decisions: Decisions
    run: Run
    cost: float
    added_cost: float
    added: dict[str, float]
    slopes: dict[str, float]
    multipliers: Multipliers
    costates: Costates


@dataclass(frozen=True)
class Switched:
    """What branch and bound found, if anything, with each window's start. It `finished` if it left no branch open."""

    finished: bool
    iterations: int
    decisions: Decisions | None = None
    starts: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Backend:
    """Transcribes a description with "casadi" or "pyomo", as its `name` says, and solves the program."""

    name: str
    ipopt: Ipopt
    extend: Extend | None = None
    added_costs: bool = True
    """False while only the violation of limits is minimised."""

    def solve(self, description: Description, attempt: Attempt) -> NlpResult:
        if attempt.mesh.single:
            return self._shoot(description, attempt)
        layout = _layout(description, attempt, complete=self.name == "pyomo" or self.extend is not None)
        transcription = self._transcribe(layout)
        program = _program(layout, transcription, attempt)
        near = _scaled(attempt.multipliers, lambda: program.multiplier_units(program.start))
        z, exit, iterations, on_rows, on_bounds = self.ipopt.find(program, attempt.warm, near)
        values = program.scaling.to_user(z)
        own, added = values[: layout.size], values[layout.size :]
        total = float(program.grad_f(z, [])[0]) / program.weight
        cost = sum(block.cost(own) for block in blocks(layout)) if self.extend else total
        decisions = layout.decisions(own, program.scaling.scale[: layout.size])
        named = dict(zip(transcription.added, map(float, added), strict=True))
        with np.errstate(all="ignore"):
            found = Multipliers(*map(np.multiply, (on_rows, on_bounds), program.multiplier_units(z)))
            prices = _shadow_prices(layout, own, found.on_rows[list(transcription.conditions)], found.on_bounds)

        def costates() -> dict[str, np.ndarray]:
            if self.name == "casadi":
                return from_defects(layout, own, found.on_rows)
            if self.extend:
                return {}
            known = Multipliers(found.on_rows[list(transcription.conditions)], found.on_bounds)
            return from_defects(
                layout, own, on_defects(layout, _program(layout, Transcription(blocks(layout)), attempt), z, known)
            )

        return NlpResult(
            exit, iterations, decisions, layout.run(own), cost, total - cost, named, prices, found, costates
        )

    def branch(
        self, description: Description, attempt: Attempt, schedules: Mapping[str, Schedules], nodes: int, cutoff: float
    ) -> Switched:
        """Choose the levels and the windows' starts too, by Bonmin. Only a cost under `cutoff` is of interest."""
        layout = _layout(description, attempt, complete=self.name == "pyomo")
        switches = Switches(layout, schedules)
        program = _program(layout, switches.added_to(self._transcribe(layout)), attempt)
        integer = np.arange(len(program.start)) >= layout.size
        integer[list(switches.window_levels.values())] = False
        z, finished, iterations = bonmin.branch(program, integer, self.ipopt, nodes, cutoff * program.weight)
        if z is None:
            return Switched(finished, iterations)
        values = program.scaling.to_user(z)
        decisions = layout.decisions(values[: layout.size], program.scaling.scale[: layout.size])
        return Switched(finished, iterations, switches.snapped(decisions, values), switches.starts(values))

    def export(self, description: Description, attempt: Attempt, mutable: Mapping[str, Expr] = {}) -> Any:
        """The discretised, initialised model, for the user to solve. On Pyomo, the `mutable` inputs stay symbols."""
        layout = _layout(description, attempt, complete=True, mutable=mutable)
        if self.name == "pyomo":
            from epicontrol.nlp.pyomo_dae import PyomoModel

            built = PyomoModel(layout)
            built.keep_infected_positive()
            return built.with_scaling(attempt.size)
        program = _program(layout, Transcription(blocks(layout)), attempt)
        return CasadiModel.whole(layout, program, self.ipopt.options(attempt.warm))

    def _shoot(self, description: Description, attempt: Attempt) -> NlpResult:
        """`solve` by single shooting."""
        layout = ShootingLayout(
            smoothed(description, attempt.guess, attempt.corner), attempt.mesh, attempt.guess, False
        )
        if attempt.logarithms:
            layout.conditions = [as_logarithm(layout, condition) for condition in layout.conditions]
        condensed = Condensed(layout, weight := attempt.mesh.intervals / attempt.size)
        near = _scaled(attempt.multipliers, condensed.multiplier_units)
        z, exit, iterations, on_rows, on_bounds = solve_condensed(self.ipopt, condensed, attempt.warm, near)
        values = condensed.values(z)
        decisions = layout.decisions(values, condensed.scale)
        with np.errstate(all="ignore"):
            found = Multipliers(*map(np.multiply, (on_rows, on_bounds), condensed.multiplier_units()))
            on_conditions = found.on_rows[_last_rows(layout, len(on_rows))]
            prices = _shadow_prices(layout, values, on_conditions, condensed.on_unknowns(on_bounds))
        cost = condensed.cost(z) / weight
        return NlpResult(
            exit,
            iterations,
            decisions,
            layout.run(values),
            cost,
            0.0,
            {},
            prices,
            found,
            lambda: by_name(layout, condensed.costates(z, on_rows)),
        )

    def _transcribe(self, layout: Layout) -> Transcription:
        if self.name == "pyomo":
            from epicontrol.nlp.pyomo_backend import transcribe

            return transcribe(layout, self.extend, self.added_costs)
        own = blocks(layout)
        conditions = _last_rows(layout, sum(len(block.each_row(0)) for block in own))
        if self.extend is None:
            return Transcription(own, conditions=conditions)
        extension = CasadiModel.extension(layout, self.extend, self.added_costs)
        return Transcription([*own, *extension.blocks], extension.added, conditions)


def _scaled(
    given: Multipliers | None, multiplier_units: Callable[[], tuple[np.ndarray, np.ndarray]]
) -> Multipliers | None:
    """The `given` multipliers in the solver's units; None unless they suit this program's rows and unknowns."""
    if given is None:
        return None
    with np.errstate(all="ignore"):
        if list(map(len, own := multiplier_units())) != list(map(len, given)):
            return None
        return Multipliers(*(np.nan_to_num(each, posinf=0, neginf=0) for each in map(np.divide, given, own)))


def _last_rows(layout: Layout, rows: int) -> range:
    """The numbers of the conditions' rows, which come last of so many `rows` from the CasADi back end."""
    return range(rows - sum(condition.term.count for condition in layout.conditions), rows)


def _layout(description: Description, attempt: Attempt, complete: bool, mutable: Mapping[str, Expr] = {}) -> Layout:
    return Layout(smoothed(description, attempt.guess, attempt.corner), attempt.mesh, attempt.guess, complete, mutable)


def _program(layout: Layout, transcription: Transcription, attempt: Attempt) -> Program:
    """The scaled program. A variable that the user added is scaled by its start, or else by its bounds."""
    added = np.reshape(list(transcription.added.values()), (-1, 3)).T
    magnitudes = np.where(np.isfinite(added), np.abs(added), 0)
    sizes = np.where(magnitudes[0] > 0, magnitudes[0], magnitudes.max(axis=0))
    scaling = Scaling.of(layout, attempt.logarithms).extended(np.where(sizes > 0, sizes, 1))
    start, *bounds = np.hstack([[layout.start, layout.lower, layout.upper], added])
    # The barrier has a term for each bound, so the cost must grow with their number to keep its say.
    weight = attempt.mesh.intervals / attempt.size
    return Program(transcription.blocks, scaling, start, np.array(bounds), weight)
