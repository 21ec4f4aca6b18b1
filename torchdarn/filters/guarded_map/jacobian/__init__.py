"""The operator's Jacobian, from as few evaluations as its sparsity allows."""
