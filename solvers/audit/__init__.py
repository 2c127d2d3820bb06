"""Random plans and fits, each with a multi-start of its own that imports nothing from epicontrol."""
