"""Nonlinear plants and noise that is not normal, restated as linear Gaussian jobs.

These are the steps of the one loop around the path, which is in `_strategies/iteration.py`.
"""
