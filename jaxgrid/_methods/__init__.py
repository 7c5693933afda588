"""The methods for a linear system, one to a file, and the order in which `Auto` tries them."""
