"""How the running cost curves in each decision, which decides how best to solve for them."""

import casadi as ca
import numpy as np

from epicontrol.model.system import Buffered
from epicontrol.nlp.march import March

WIDEST = 100


def cost_curvature(march: March, values: np.ndarray) -> np.ndarray:
    """Its integral's second derivative by each unknown with the states held at `values`; 0 unless that is positive."""
    x, inputs, data = march.rates.sx_in()
    diagonal = ca.densify(ca.diag(ca.hessian(march.rates(x, inputs, data)[-1], inputs)[0]))
    along = Buffered(ca.Function("curvature", [x, inputs, data], [diagonal]).map(len(march.lengths)))
    found = along(values[march.states[:-1]], values[march.inputs], march.data[:, 0])[0].reshape(march.inputs.shape)
    curvature = np.zeros(len(values))
    np.add.at(curvature, march.inputs, found * march.lengths[:, None])
    return np.asarray(np.nan_to_num(curvature, posinf=0).clip(0))


def balanced(scale: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """`scale`, stretched so that the cost curves alike in each decision. An estimated Hessian starts that way."""
    own, curved, stretch = curvature * scale**2, curvature > 0, np.ones(len(scale))
    if curved.any():
        stretch[curved] = np.sqrt(np.median(own[curved]) / own[curved]).clip(1 / WIDEST, WIDEST)
    return np.asarray(scale * stretch)
