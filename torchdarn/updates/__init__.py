"""What filters share.

A filter turns a `Problem`, the forecast and the observations of one time, into an `Analysis` (see `problem`). `base`
adds `inflation` and the optional `guard`. The rest is algebra that several use, and the parts of what they learn.
"""
