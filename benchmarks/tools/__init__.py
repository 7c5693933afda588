"""Timing, peers, the released commits, and writing tables."""
