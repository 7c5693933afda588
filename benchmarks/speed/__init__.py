"""How long a solve runs, and how much memory it takes."""
