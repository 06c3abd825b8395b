"""Clocks, calendars and the names of steps. Every module here imports pandas."""
