"""A strategy tried in simulated worlds: each is run, observed, fitted and planned for again, step by step."""
