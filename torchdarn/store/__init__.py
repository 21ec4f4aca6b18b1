"""The stored formats: whole files and JSON (`storage`), `checkpoints`, and series that grow (`spool`)."""
