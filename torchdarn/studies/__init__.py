"""Many runs: a config's cells are planned as batches (`run`), and each is described (`build`) and put on a device."""
