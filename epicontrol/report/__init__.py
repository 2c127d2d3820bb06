"""Plots, and the page that sums up a study."""
