"""One run: a batch of experiments, from its `description` to its `result`.

`assimilation`, `analyser` and `simulation` describe it from Python, and `studies.build` from a config. `running` puts
it together and drives the `cycle`, a stretch of steps at a time. Observations come from `sources`, and a `watcher`
records. The output stays in memory, or streams to a `log` in a run `folder`.
"""
