"""Scales for a solver that estimates its Hessian, and so is slow where decisions differ widely in what they cost."""

import casadi as ca
import numpy as np

from epicontrol.nlp.buffered import Buffered
from epicontrol.nlp.march import March

WIDEST = 100


def balanced(march: March, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """`scale`, stretched so that along `values` the running cost curves alike in each of the march's inputs."""
    x, inputs, data = march.rates.sx_in()
    diagonal = ca.densify(ca.diag(ca.hessian(march.rates(x, inputs, data)[-1], inputs)[0]))
    along = Buffered(ca.Function("curvature", [x, inputs, data], [diagonal]).map(len(march.lengths)))
    found = along(values[march.states[:-1]], values[march.inputs], march.data[:, 0])[0].reshape(march.inputs.shape)
    curvature = np.zeros(len(scale))
    np.add.at(curvature, march.inputs, found * march.lengths[:, None])
    curvature *= scale**2
    if not (curved := np.isfinite(curvature) & (curvature > 0)).any():
        return scale
    stretch = np.ones(len(scale))
    stretch[curved] = np.sqrt(np.median(curvature[curved]) / curvature[curved]).clip(1 / WIDEST, WIDEST)
    return np.asarray(scale * stretch)
