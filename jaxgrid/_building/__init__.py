"""Helpers that build, cut up and store problems."""
