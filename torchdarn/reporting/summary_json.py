"""Names for the parts of `summary.json`, which docs/outputs.md describes.

They are plain dicts, since a user's filter and parameters add scores of their own, and older files lack some keys.
"""

from typing import Any

Entry = dict[str, Any]  # of one experiment: its params, repeat, status and scores
Summary = dict[str, Any]  # of a run: its "settings", and an entry for each of its "experiments"
BatchResult = dict[str, Any]  # a batch's part of the summary, with the "indices" of its experiments in the run
