"""The statistics of a fit: its estimates, the smoothness of its rates, and its posterior."""
