"""Users' tables, read cell by cell with no guess. Every module here imports pandas."""
