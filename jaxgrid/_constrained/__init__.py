"""The outer iteration for bounds, whose inner problems have none."""
