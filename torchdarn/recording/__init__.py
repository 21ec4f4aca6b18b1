"""What is measured during a run.

The cycle reports to an `observer`. The `recorder` is that observer: it keeps the `cycle_series`, the `truth_scores` and
the fields. `summary` takes their means over time.
"""
