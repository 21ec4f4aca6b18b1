"""Dynamics. A `Model` takes states one step on; the `Forecaster` adds model noise and the statistics of each step."""
