"""`Filter` and `Smoother`, and the way from their arguments to the core's path and back."""
