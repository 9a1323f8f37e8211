"""One solve: an objective, a method and a monitor, joined."""
