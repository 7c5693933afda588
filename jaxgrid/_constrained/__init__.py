"""The primal-dual iteration, each of whose steps is a linear problem without bounds."""
