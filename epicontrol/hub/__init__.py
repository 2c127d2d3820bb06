"""The formats of the hubverse's forecast hubs."""
