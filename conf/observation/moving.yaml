# observation.count (300) evenly spaced variables, shifted by a fresh random offset at each step.
name: moving
