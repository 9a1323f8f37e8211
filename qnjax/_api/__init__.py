"""The public functions: check the arguments, solve, and build the result."""
