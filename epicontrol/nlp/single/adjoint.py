"""Derivatives that are carried backwards along a march, at a cost that does not grow with the number of decisions."""

import casadi as ca
import numpy as np

from epicontrol.model.system import Buffered
from epicontrol.nlp.march import March


class Adjoint:
    """The exact gradient of one function of the unknowns, for about the cost of two runs."""

    def __init__(self, march: March) -> None:
        self._march = march
        x, inputs, data = march.quick.mx_in() if march.large else march.rates.sx_in()
        slopes, pull = march.quick.call([x, inputs, data], True)[0], type(x).sym("pull", x.numel() + 1)
        both = ca.densify(ca.jtimes(slopes, ca.vertcat(x, inputs), pull, True))
        pulled = ca.Function("pulled", [x, inputs, data, pull], [both[: x.numel(), 0], both[x.numel() :, 0]])
        count = len(march.offsets)
        costate, source, stages = (ca.MX.sym("x", x.numel(), columns) for columns in (1, 1, count))
        inputs, data = ca.MX.sym("inputs", inputs.numel()), ca.MX.sym("data", data.numel(), count)
        length, weight = ca.MX.sym("length"), ca.MX.sym("weight")
        after, carried, on_inputs = costate + source, ca.MX.zeros(x.numel()), 0
        before = after
        for stage in reversed(range(count)):
            share = march.weights[stage]
            pull = length * ca.vertcat(share * after + carried, share * weight)
            back, own = pulled(stages[:, stage], inputs, data[:, stage], pull)
            before, on_inputs, carried = before + back, on_inputs + own, march.offsets[stage] * back
        step = ca.Function("back", [costate, source, stages, inputs, data, length, weight], [before, on_inputs])
        self._backward = Buffered(step.mapaccum("adjoint", len(march.lengths), {"base": -1}))

    def gradient(self, values: np.ndarray, stages: np.ndarray, weight: float, slopes: np.ndarray) -> np.ndarray:
        """Of `weight` times the running cost, plus a function with these `slopes`, once the states follow the rest."""
        march, found = self._march, slopes.copy()
        forwards = slopes[march.states[1:]], stages, values[march.inputs], march.data, march.lengths
        costates, on_inputs = self._backward(0, *(each[::-1] for each in forwards), weight)
        found[march.states[0]] += costates.reshape(march.states[1:].shape)[-1]
        return np.asarray(found + np.bincount(march.inputs[::-1].ravel(), on_inputs, len(found)))
