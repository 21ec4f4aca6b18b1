"""Runs of the command line.

`run` plans a run folder's batches. `build` turns a batch's settings into objects; its observations come from a `twin`
truth or from a file (`measured`); and `batch` drives it through the cycle, a segment of steps at a time, with
checkpoints between. `scores` reduces the series to a summary.
"""
