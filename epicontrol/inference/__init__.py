"""Estimation by the direct methods, and what any method's fit leaves unknown."""

from epicontrol.inference.laplace import approximate
from epicontrol.inference.mcmc import MCMC
from epicontrol.inference.posterior import Posterior
from epicontrol.problems.bound import Fitted


def posterior_of(fitted: Fitted, time: float, seed: int) -> Posterior:
    """At `time`, one of those of the fit's run: by Laplace's approximation, or by MCMC where that had to be narrowed.

    Only constants can be sampled, so a fit with rates that drift keeps the narrowed approximation.
    """
    fitted = fitted.source or fitted
    near = approximate(fitted, time, seed)
    if near.wide is not None and not near.drifts:
        return MCMC(near.bound, near.centre, near.noises, near.drifts, fitted, time, near)
    return near
