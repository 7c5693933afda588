"""`GridLQ`: its solve, its derivative rule, and what they return."""
