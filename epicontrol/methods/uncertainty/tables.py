"""The spread of the compartments, as tables."""

import numpy as np
import pandas as pd

from epicontrol.model.expression.tree import Name
from epicontrol.model.runs import Runs
from epicontrol.model.structure import Structure
from epicontrol.problems.results import table

QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def spread(structure: Structure, runs: Runs, times: np.ndarray) -> dict[str, pd.DataFrame]:
    at, clock, names = runs.mean.index(times), structure.equations.clock, structure.compartments
    bands = {name: runs.quantiles(Name(name), QUANTILES, at).T.ravel().clip(0) for name in names}
    levels = {"quantile" if "quantile" not in bands else "(quantile)": np.tile(QUANTILES, len(times))}
    return {
        "bands": table(clock, np.repeat(times, len(QUANTILES)), levels | bands),
        "deviations": table(clock, times, {name: runs.deviation(Name(name))[at] for name in names}),
    }
