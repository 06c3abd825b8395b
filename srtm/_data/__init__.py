"""From users' data to a `Job`: checked against the model, and laid out in intervals."""
