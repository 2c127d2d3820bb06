"""Fits in which rates change with time, by whichever method."""
