"""Types, statuses, vector arithmetic, and the driver that every method runs under."""
