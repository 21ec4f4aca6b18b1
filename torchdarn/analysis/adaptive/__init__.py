"""Adaptive inflation and localization: the `evidence` in the innovations, and the `tuning` that follows it."""
