"""One run: a batch of experiments, from its `description` to its last step.

`build` puts it together. `run` drives the `cycle`, a stretch of steps at a time, on observations from `sources`.
"""
