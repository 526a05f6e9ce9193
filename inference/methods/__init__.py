"""Ways to get from a model to its posterior or its maximum."""
