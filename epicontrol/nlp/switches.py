"""Binary unknowns for Bonmin, and the linear rows that tie them to controls with levels or a window."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from epicontrol.nlp.layout import Layout
from epicontrol.nlp.program import Block, Transcription
from epicontrol.problems.description import Decisions
from epicontrol.problems.policy import Schedules
from epicontrol.problems.shape import Form

Row = dict[int, float]
"""The coefficient of each unknown, by its number."""


class Switches:
    """The binary unknowns, which are numbered after the layout's.

    One is on for a control's level in each step, and one for the step in which a window starts.
    """

    def __init__(self, layout: Layout, schedules: Mapping[str, Schedules]) -> None:
        self.layout, self._schedules = layout, schedules
        self._switches: list[tuple[float, float, float]] = []
        self._rows: list[tuple[Row, float, float]] = []
        self.window_levels: dict[str, int] = {}
        """Each window's level. These are numbered among the switches, but are continuous."""
        self._picks = {name: self._levels(name, own) for name, own in schedules.items()}
        forms = layout.description.forms
        self._starts = {name: self._window(name, form) for name, form in forms.items() if form.window}

    def added_to(self, transcription: Transcription) -> Transcription:
        read = sorted({number for row, _, _ in self._rows for number in row})
        unknowns, place = ca.SX.sym("unknowns", len(read)), {number: i for i, number in enumerate(read)}
        rows = ca.vertcat(
            ca.SX(0, 1), *(sum(c * unknowns[place[n]] for n, c in row.items()) for row, _, _ in self._rows)
        )
        function = ca.Function("switches", [unknowns, ca.SX(0, 1)], [0, rows])
        lower, upper = np.reshape([bounds for _, *bounds in self._rows], (-1, 2)).T
        blocks = [Block(function, np.array(read)[:, None], np.empty((0, 1)), lower, upper)] if read else []
        return Transcription(transcription.blocks + blocks, {f"switch {i}": s for i, s in enumerate(self._switches)})

    def snapped(self, decisions: Decisions, values: np.ndarray) -> Decisions:
        """With each control exactly at the levels that are switched on, and each window exactly one block."""
        exact = {name: self._schedules[name].steps(values[on].argmax(axis=1)) for name, on in self._picks.items()}
        for name, start in self.starts(values).items():
            form, level = self.layout.description.forms[name], float(values[self.window_levels[name]])
            exact[name] = form.block(start, form.nearest(level))
        return Decisions(policy={**decisions.policy, **exact})

    def starts(self, values: np.ndarray) -> dict[str, float]:
        """When each window starts."""
        return {name: float(times[values[numbers].argmax()]) for name, (times, numbers) in self._starts.items()}

    def _choice(self, allowed: np.ndarray) -> np.ndarray:
        """Add switches of which exactly one that is `allowed` is on. Each starts at 0 or 1, so its scale is 1."""
        numbers = self.layout.size + len(self._switches) + np.arange(len(allowed))
        self._switches += [(float(own), 0.0, float(own)) for own in allowed]
        if allowed.sum() > 1:
            self._rows.append((dict.fromkeys(numbers.tolist(), 1.0), 1, 1))
        else:
            self._switches[-len(allowed) :] = [(float(own),) * 3 for own in allowed]
        return numbers

    def _levels(self, name: str, schedules: Schedules) -> np.ndarray:
        """Add a control's switches (steps, levels), with rows for its shortest spells and gaps."""
        form, values, steps = schedules.form, schedules.values, np.unique(self.layout.index[name])
        usable = schedules.usable()
        on = np.array([self._choice(own) for own in usable])
        for step, numbers, own in zip(steps, on, usable, strict=True):
            if own.sum() > 1:
                self._rows.append(({step: -1.0, **dict(zip(numbers, values, strict=True))}, 0, 0))
            else:
                self.layout.lower[step] = self.layout.upper[step] = values[own][0]
        for pick, value in enumerate(values):
            idle, own = value == form.idle, on[:, pick]
            continues = value == form.before and (idle or form.owed is not None)
            for begins in (k for k in range(int(continues), len(own)) if usable[k][pick]):
                began = {own[begins]: 1.0} | ({own[begins - 1]: -1.0} if begins else {})
                last = begins + (form.gap if idle else form.duration)
                self._rows += [(began | {later: -1.0}, -np.inf, 0) for later in own[begins + 1 : last]]
                if not idle and form.duration and last > len(own) - schedules.is_short:
                    self._rows.append((began, -np.inf, 0))
        return on

    def _window(self, name: str, form: Form) -> tuple[np.ndarray, np.ndarray]:
        """Add a window by big-M rows. It gives the times at which it may start, and the switch of each."""
        edges, steps = self.layout.mesh.steps, np.unique(self.layout.index[name])
        times, middles = form.starts(edges), (edges[1:] + edges[:-1]) / 2
        assert form.window
        begins = self._choice(np.ones(len(times), dtype=bool))
        covers = (middles[:, None] > times) & (middles[:, None] < times + form.window)
        low, high = (bound - form.idle for bound in form.bounds)
        reach = max(high, 0) - min(low, 0)
        self._switches.append((form.bounds[1] or form.bounds[0], *form.bounds))
        level = self.window_levels[name] = self.layout.size + len(self._switches) - 1
        for step, covering in zip(steps, covers, strict=True):
            if not (inside := begins[covering].tolist()):
                self.layout.lower[step] = self.layout.upper[step] = form.idle
                continue
            self._rows += [
                ({step: 1.0} | dict.fromkeys(inside, -high), -np.inf, form.idle),
                ({step: 1.0} | dict.fromkeys(inside, -low), form.idle, np.inf),
                ({step: 1.0, level: -1.0} | dict.fromkeys(inside, reach), -np.inf, reach),
                ({step: -1.0, level: 1.0} | dict.fromkeys(inside, reach), -np.inf, reach),
            ]
        if form.levels:
            picks = self._choice(np.ones(len(form.levels), dtype=bool))
            self._rows.append(({level: -1.0, **dict(zip(picks, form.levels, strict=True))}, 0, 0))
        return times, begins
