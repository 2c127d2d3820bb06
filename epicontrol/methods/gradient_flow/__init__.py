"""Descent on time-varying rates, with momentum along time (Zugarini et al., arXiv:2010.14878)."""
