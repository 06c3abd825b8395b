"""Reading users' tables, where an ambiguous cell is an error. Every module imports pandas."""
