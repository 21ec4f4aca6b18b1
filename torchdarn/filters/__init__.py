"""Filters, one a file.

A filter turns a `Problem`, the forecast and the observations of one time, into an `Analysis` (see `problem`). `base`
adds what all share: `inflation`, and the optional `guard`. `transform`, `gain`, `localization` and `background` hold
the algebra that several of them use.
"""
