"""Whole jobs that are built on the filters and smoothers."""
