"""Settings, without torch: their `schema`, the `checks` on them, and the `grid` that expands them into batches."""
