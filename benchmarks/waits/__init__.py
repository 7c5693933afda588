"""How long a first answer takes, compiling included."""
