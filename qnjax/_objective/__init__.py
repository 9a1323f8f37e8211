"""From the user's function of a pytree to a value and gradient of one flat vector."""
