"""The step of every gradient method: one evaluation, and what follows from it."""
