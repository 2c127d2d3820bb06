"""The Jacobian of some rows of a condensed program, by one backward sweep for them all."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from epicontrol.model.linearisation import linearisation
from epicontrol.nlp.single.sensitivities import StateMap

SPARSE = 0.02
"""A Jacobian with less than this share of entries, as many copies of a model have, is not written out in full."""

LONGEST = 8
"""The most steps over which it is frozen. Where it has factors, the steps are then of second order."""

Back = Callable[[np.ndarray], np.ndarray]
"""From the costates (states, rows) after a step: what it adds to them, and then the rows' slopes by its inputs."""


class AdjointJacobian:
    """Its cost and memory do not grow with the number of decisions.

    A stretch is a few steps with one length and the same inputs. The model's Jacobian may be frozen at its middle,
    which is inexact and far cheaper.
    """

    def __init__(self, state_map: StateMap) -> None:
        self._map, rollout = state_map, state_map.rollout
        (*states, _), lengths = rollout.system.states, rollout.lengths
        self._slopes = linearisation([*rollout.system.rates.values()], [*states, *rollout.free], rollout.known)
        self._whole = not self._slopes.factored and self._slopes.entries >= SPARSE * len(states) ** 2
        changes = np.diff(state_map.inputs, axis=0).any(axis=1) | ~np.isclose(lengths[1:], lengths[:-1], atol=0)
        self._edges = [0, *np.flatnonzero(changes) + 1, len(lengths)]

    def through(self, values: np.ndarray, partials: sparse.csr_array, decided: np.ndarray, longest: int) -> np.ndarray:
        """The chain rule at `values`, from `partials` (rows, unknowns) to (rows, `decided`), in the user's units.

        The Jacobian is frozen over up to `longest` steps. With 0, the result is exact.
        """
        states, inputs = self._map.states, self._map.inputs
        count, column = states.shape[1], np.zeros(len(values), int)
        column[decided] = np.arange(len(decided))
        found, by_states = partials[:, decided].toarray(), partials[:, states[1:].ravel()].tocoo()
        steps, places = np.divmod(by_states.col, max(count, 1))
        order = np.argsort(steps, kind="stable")
        rows, places, sizes = by_states.row[order], places[order], by_states.data[order]
        edges = np.searchsorted(steps[order], np.arange(len(states)))
        last = np.full(len(found), -1)
        last[rows] = steps[order]
        ranked = np.argsort(-last, kind="stable")  # The rows that a step can affect then come first.
        rows, live = np.argsort(ranked)[rows], np.searchsorted(-last[ranked], -np.arange(len(edges)), "right")
        carried, total = np.zeros((count, len(found))), np.zeros(found.shape[::-1])
        stages = None if longest else self._map.rollout.stages(np.pad(values[states], ((0, 0), (0, 1))), values[inputs])
        for first, end in reversed(self._stretches(longest or 1)):
            if not live[first]:
                continue
            back = (
                self._frozen(values, first, end, longest)
                if stages is None
                else partial(self._exact, values, stages, first)
            )
            by_inputs = np.zeros((inputs.shape[1], live[first]))
            for k in reversed(range(first, end)):
                own = slice(edges[k], edges[k + 1])
                carried[places[own], rows[own]] += sizes[own]
                if live[k]:
                    change = back(carried[:, : live[k]])
                    carried[:, : live[k]] += change[:count]
                    by_inputs[:, : live[k]] += change[count:]
            np.add.at(total[:, : live[first]], column[inputs[first]], by_inputs)
        chosen = np.isin(states[0], decided)
        total[column[states[0, chosen]]] += carried[chosen]
        found[ranked] += total.T
        return np.asarray(found)

    def _stretches(self, longest: int) -> list[tuple[int, int]]:
        cuts = (np.linspace(a, b, 1 - (a - b) // longest).round().astype(int) for a, b in pairwise(self._edges))
        return [stretch for own in cuts for stretch in pairwise(own.tolist())]

    def _exact(self, values: np.ndarray, stages: np.ndarray, step: int, costates: np.ndarray) -> np.ndarray:
        scheme, rollout, inputs = self._map.scheme, self._map.rollout, values[self._map.inputs[step]]
        total, weights = (
            np.zeros((self._slopes.shape[1], costates.shape[1])),
            np.zeros((len(costates) + 1, costates.shape[1])),
        )
        for stage, offset, weight in reversed([*zip(stages[step], scheme.offsets, scheme.weights, strict=True)]):
            weights[:-1] += weight * costates
            self._slopes.move_to(np.append(stage[:-1], inputs), rollout.known_at(offset, step))
            total += (change := rollout.lengths[step] * self._slopes.transposed_times(weights))
            weights[:-1] = offset * change[: len(costates)]
        return total

    def _frozen(self, values: np.ndarray, first: int, end: int, longest: int) -> Back:
        """With a constant Jacobian, a step is the matrix exponential's series up to the scheme's order."""
        rollout, order, slopes = self._map.rollout, self._map.scheme.order, self._slopes
        last = end - 1 if order == 1 else end  # An Euler step reads only the states at its start.
        middle, length = [(first + last) // 2, (first + last + 1) // 2], rollout.lengths[first]
        state = values[self._map.states[middle]].mean(axis=0)
        point = np.append(state, values[self._map.inputs[first]]), rollout.known_at(0, middle[0])
        if self._whole:
            change = rates = length * slopes.dense(*(own[None] for own in point))[0, :-1]
            for power in range(order, 1, -1):
                change = rates + rates[:, : len(state)] @ change / power
            return partial(np.matmul, change.T)
        slopes.move_to(*point)

        def back(costates: np.ndarray) -> np.ndarray:
            weights = np.zeros((len(state) + 1, costates.shape[1]))
            weights[:-1] = costates
            for power in range(min(order, 2) if slopes.factored and longest == LONGEST else order, 1, -1):
                weights[:-1] = costates + length / power * slopes.transposed_times(weights)[: len(state)]
            return np.asarray(length * slopes.transposed_times(weights))

        return back
