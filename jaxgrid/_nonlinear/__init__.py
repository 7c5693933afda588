"""Nonlinear problems, solved by a sequence of grid LQ problems."""
