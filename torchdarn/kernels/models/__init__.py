"""Forecasts of the built-in models."""
