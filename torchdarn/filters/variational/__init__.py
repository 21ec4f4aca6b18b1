"""Filters that carry one state and a covariance matrix."""
