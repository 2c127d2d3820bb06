"""Expressions, the Model, its catalogue, simulation and R0. Nothing here knows of data files or columns."""
