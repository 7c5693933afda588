"""Solvers for the optimality conditions of a problem without bounds."""
