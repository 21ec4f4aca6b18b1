"""What users call: each module is named after its function or class.

They check their arguments, describe a run to the `engine`, and hand back its results.
"""
