"""The controller and the closed loop."""
