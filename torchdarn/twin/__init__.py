"""What a twin experiment makes up: the `truth`, its climatology, and the `first_ensemble`."""
