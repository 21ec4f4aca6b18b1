"""What a plain function computes, as a list of operations on numbers.

The user's own function is never called on symbols. Its code is read first, and a copy is then run that can reach
nothing but stand-ins. Whatever has no stand-in is not known, and the function then runs as it is.
"""
