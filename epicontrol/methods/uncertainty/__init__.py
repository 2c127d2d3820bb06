"""Means and bands for a model with uncertain parameters, and one plan for all their values."""
