"""R0 by the next-generation matrix (van den Driessche and Watmough, 2002)."""

import casadi as ca
import numpy as np

from epicontrol.model.expression.evaluate import symbolic, symbols
from epicontrol.model.expression.tree import call
from epicontrol.model.structure import Structure


def reproduction_number(structure: Structure) -> float | None:
    """The spectral radius of F V⁻¹, or None where the model has no infection.

    F is the derivative of new infections by the infected compartments, and F - V that of their whole
    rates. Both are taken at the start, with the controls idle and nobody ever infected.
    """
    equations, system, infected = structure.equations, structure.system, structure.infected
    if not infected:
        return None
    values = system.at_start() | _never_infected(structure)
    values |= {name: equations.idle(name) for name in equations.model.controls}
    x, named = symbols(infected)
    known = {name: ca.SX(float(value)) for name, value in values.items()} | named
    new = [call("+", *(equations.rates[f] for f in structure.infections if f.target == name)) for name in infected]
    whole = [system.rates[name] for name in infected]
    derivatives = ca.Function("ngm", [x], [ca.jacobian(symbolic(rates, known), x) for rates in (new, whole)])
    f, f_less_v = (matrix.full() for matrix in derivatives(0))
    if not np.isfinite(f_less_v).all():
        return None
    try:
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(f - f_less_v, f))).max())
    except np.linalg.LinAlgError:  # Nobody leaves the infected compartments.
        return np.inf


def _never_infected(structure: Structure) -> dict[str, float]:
    """The initial state, with everyone who is or was infected back among the susceptible they came from."""
    at_start = structure.system.at_start()
    state = {name: float(at_start[name]) for name in structure.compartments}
    sources = {flow.source for flow in structure.infections if flow.source} - set(structure.infected)
    from_sources = [flow for flow in structure.equations.flows if flow.source in sources]
    after = structure.reach([flow.target for flow in structure.infections], avoiding=from_sources)
    susceptible = sorted(sources - after or sources)
    for name in sorted(after - set(susceptible)):
        homes = {home: at_start[home] for home in susceptible if name in structure.reach([home])}
        total = sum(homes.values())
        for home, size in homes.items():
            state[home] += state[name] * (size / total if total else 1 / len(homes))
        state[name] = 0.0
    return state
