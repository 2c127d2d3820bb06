"""Every way in which a control with levels can go through a plan's steps."""

import numpy as np

from epicontrol.model.clock import resolution
from epicontrol.model.steps import Steps
from epicontrol.problems.shape import Form


class Schedules:
    """A schedule picks one of `values` in each step, by its position.

    `moves[k][state, pick]` is the state after step k, or -1 where no schedule goes on from that pick to the end. A
    state is a level and how long it has been held. The plan begins in state 0, which stands for the history.
    """

    def __init__(self, form: Form, edges: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.form, self.edges, self.values = form, edges, np.unique([*form.levels, form.idle])
        close, active = 1e-9 * np.ptp(self.values), form.acts(edges)[:, None]
        self.allowed = np.where(active, np.isin(self.values, form.levels), self.values == form.idle)
        self.allowed &= (self.values >= lower[:, None] - close) & (self.values <= upper[:, None] + close)
        self.is_short = bool(edges[-1] - edges[-2] < edges[1] - edges[0] - 1e3 * resolution(edges))
        """Whether the last step is cut short by the horizon, and so adds nothing to a spell's count of steps."""
        self.moves = self._viable()

    def counts(self) -> np.ndarray:
        """How many different beginnings there are after each step. They are floats, and may overflow to inf."""
        ways, counts = np.eye(1, len(self.moves[0]))[0], []
        for moves in self.moves:
            states, picks = np.nonzero(moves >= 0)
            with np.errstate(over="ignore"):
                ways = np.bincount(moves[states, picks], ways[states], len(ways))
                counts.append(ways.sum())
        return np.array(counts)

    def usable(self) -> list[np.ndarray]:
        """For each step, which of the `values` some schedule takes there."""
        states, found = np.zeros(1, int), []
        for moves in self.moves:
            onward = moves[states]
            found.append(onward.max(axis=0, initial=-1) >= 0)
            states = np.unique(onward[onward >= 0])
        return found

    def following(self, wanted: np.ndarray) -> np.ndarray:
        """For each row of values, the schedule that takes the nearest level open to it at each step."""
        states, picks = np.zeros(len(wanted), int), np.empty(wanted.shape, int)
        for k, moves in enumerate(self.moves):
            picks[:, k] = np.where(moves[states] >= 0, np.abs(self.values - wanted[:, k, None]), np.inf).argmin(axis=1)
            states = moves[states, picks[:, k]]
        return picks

    def steps(self, picks: np.ndarray) -> Steps:
        return Steps.of(self.edges[:-1], self.values[picks])

    def _viable(self) -> list[np.ndarray]:
        form, values = self.form, self.values.tolist()
        needed = [form.gap if value == form.idle else form.duration for value in values]
        states = [(-1, 0), *((pick, held) for pick, most in enumerate(needed) for held in range(most + 1))]
        numbers = {state: number for number, state in enumerate(states)}

        def after(level: int, held: int, pick: int, gained: int) -> int:
            change = abs(values[pick] - (values[level] if level >= 0 else form.before))
            if form.max_change and change > form.max_change * (1 + 1e-9):
                return -1
            if pick == level:
                return numbers[pick, min(held + gained, needed[pick])]
            if level < 0 and values[pick] == form.before and form.owed is not None:
                return numbers[pick, min(needed[pick] - form.owed + gained, needed[pick])]
            if level < 0 and form.owed:
                return -1
            if level < 0 and values[pick] == form.idle == form.before:  # No spell has gone before, so this is no gap.
                return numbers[pick, needed[pick]]
            return numbers[pick, min(gained, needed[pick])] if level < 0 or held == needed[level] else -1

        short, whole = (np.array([[after(*s, pick, n) for pick in range(len(values))] for s in states]) for n in (0, 1))
        viable = np.array([values[pick] == form.idle or held == needed[pick] for pick, held in states])
        moves: list[np.ndarray] = []
        for allowed in self.allowed[::-1]:
            table = short if self.is_short and not moves else whole
            moves.append(np.where(allowed & (table >= 0) & viable[table], table, -1))
            viable = moves[-1].max(axis=1) >= 0
        return moves[::-1]
