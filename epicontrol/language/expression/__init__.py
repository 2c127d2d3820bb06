"""Arithmetic as users write it: its tree, its parser, its one evaluator and a little algebra."""
