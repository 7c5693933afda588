"""The problem as users write it, its checks, and its lowering to one internal form."""
