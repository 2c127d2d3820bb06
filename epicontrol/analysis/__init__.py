"""Analyses of a model and its plans: sensitivity, and cost-effectiveness."""
