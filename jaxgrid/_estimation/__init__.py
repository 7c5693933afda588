"""State estimation: the most likely trajectory is the optimum of a control problem."""
