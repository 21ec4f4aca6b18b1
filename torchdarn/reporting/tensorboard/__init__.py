"""What a run shows in TensorBoard. No other package knows its formats."""
