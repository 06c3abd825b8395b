"""From the user's arrays and tables to each series' numbers, on one grid of fast steps."""
