"""Ways to run a recursion over time. They know nothing of estimation."""
