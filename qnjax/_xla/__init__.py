"""All that leans on how XLA compiles, or on the inside of a jaxpr. Check it at each JAX upgrade."""
