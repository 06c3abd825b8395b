"""`reconcile`: a table of series under its totals and the identities between them."""
