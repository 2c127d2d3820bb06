"""Plans that no one smooth program can state, restated as ones that it can."""
