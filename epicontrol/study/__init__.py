"""The public solve(), and the way from a study file to a folder of results."""
