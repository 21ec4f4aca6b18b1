"""What several filters share.

A filter turns a `Problem`, the forecast and the observations of one time, into an `Analysis`; both are in `problem`.
"""
