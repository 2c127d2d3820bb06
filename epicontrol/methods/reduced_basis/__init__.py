"""Rates in a space or cone that is learnt from scenarios of detailed models (Bakhta et al., 2021)."""
