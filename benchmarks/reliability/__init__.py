"""How often the default settings give the right answer."""
