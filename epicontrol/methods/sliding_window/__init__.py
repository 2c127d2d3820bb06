"""Fitting rates one window of rows at a time."""
