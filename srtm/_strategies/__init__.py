"""Filters and smoothers, and the one path that all their calls take."""
