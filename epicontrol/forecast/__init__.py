"""Forecasts, backtests and their scores."""
