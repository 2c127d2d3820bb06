"""Runs of a model: by an adaptive integrator or by fixed steps, one case or many at once."""
