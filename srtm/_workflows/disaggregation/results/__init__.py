"""What `disaggregate` returns: the series, their totals over other periods, and their bands."""
