"""Running a job: on NumPy or compiled, with one fallback, and with errors that name a cause."""
