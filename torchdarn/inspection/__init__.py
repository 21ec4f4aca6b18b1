"""Looking at a user's functions without calling them: their code, and all that they can reach."""
