"""The check that a point passes before any gradient, least-squares or SQP run reports success."""
