"""Estimation by the direct methods, and what any method's fit leaves unknown."""

from epicontrol.inference.exact import of_constants, of_rates
from epicontrol.inference.laplace import approximate, drifting
from epicontrol.inference.posterior import Posterior
from epicontrol.problems.bound import Fitted


def posterior_of(fitted: Fitted) -> Posterior:
    """It is worked out once, when first asked for."""
    fitted = fitted.source or fitted
    return fitted.remembered("posterior", lambda: _posterior(fitted))


def _posterior(fitted: Fitted) -> Posterior:
    """Constants that a whole run was fitted with have an exact likelihood.

    Rates have too many knots to sample unasked.
    """
    if fitted.spreads and not fitted.decisions.policy:
        return of_constants(fitted)
    near = approximate(fitted, walking=True)
    return of_rates(near) if fitted.posterior == "mcmc" else near


def forecasting_posterior(fitted: Fitted) -> Posterior:
    """The fit's own; but where its rows show that its constants move, that of the same fit with those as rates."""
    fitted = fitted.source or fitted
    constant = fitted.spreads and not fitted.decisions.policy and fitted.posterior != "mcmc"
    return (constant and drifting(fitted)) or posterior_of(fitted)
