"""Regression of each step's change on the flows (Calafiore, Novara and Possieri, 2020)."""
