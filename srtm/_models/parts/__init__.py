"""Models from named parts."""
