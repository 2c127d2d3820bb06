"""What a control may hold in each of a policy's steps, and every way in which one with levels can go through them."""

import numpy as np

from epicontrol.language.clock import merge, resolution
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import TIME
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Description
from epicontrol.problems.shape import Form
from epicontrol.simulation.cases import draws, variables_of


def step_bounds(description: Description, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most that each control, in a row, may hold from one edge to the next, in every case."""
    system, names = description.system, list(description.controls)
    lower, upper = np.repeat(np.transpose(list(description.controls.values()))[..., None], len(edges) - 1, axis=2)
    nodes = merge(edges, description.breaks())
    middles = (nodes[1:] + nodes[:-1]) / 2
    steps, times = np.searchsorted(edges, middles) - 1, np.array([nodes[:-1], middles, nodes[1:]])
    values = {name: own.at(times if own.linear else middles) for name, own in system.inputs.items()} | {TIME: times}
    if description.uncertain:
        cases = draws(variables_of(description.uncertain, cut=True), 200, 0).with_corners()
        values |= {name: own[:, None, None] for name, own in cases.values.items()}
    for limit in filter(description.is_bound, description.limits):
        assert limit.during
        row, inside = names.index(min(limit.value.names)), (middles > limit.during[0]) & (middles < limit.during[1])
        bounds = (numeric(limit.bound, values) + 0 * middles).reshape(-1, len(middles))[:, inside]
        if limit.relation != "<=":
            np.maximum.at(lower[row], steps[inside], bounds.max(axis=0))
        if limit.relation != ">=":
            np.minimum.at(upper[row], steps[inside], bounds.min(axis=0))
    return lower, upper


def reachable(max_change: float, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds in each step, narrowed to values from which all later ones can be reached in time."""
    least, most = lower.copy(), upper.copy()
    for k in reversed(range(len(lower) - 1)):
        least[k], most[k] = max(least[k], least[k + 1] - max_change), min(most[k], most[k + 1] + max_change)
    return least, most


def conformed(form: Form, edges: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The values in each step, moved no further than it takes to obey `held` or `max_change` to the last digit."""
    values = values.copy()
    if form.held:
        inside = form.acts(edges)
        values[inside] = min(max(np.median(values[inside]), lower[inside].max()), upper[inside].min())
    if change := form.max_change:
        last = form.before
        for k, (least, most) in enumerate(zip(*reachable(change, lower, upper), strict=True)):
            value = min(max(min(max(values[k], least), most), last - change), last + change)
            value = np.nextafter(value, last) if abs(value - last) > change else value
            values[k] = last = min(max(value, lower[k]), upper[k])
    return values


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
