"""The ways of solving a problem, the check of their answers, and the choice between them."""
