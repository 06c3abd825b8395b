"""`Filter`, `Smoother`, the four strategies, and the calls that choose among them."""
