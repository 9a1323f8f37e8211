"""A `vmap` for small programs on a CPU: LLVM makes every number a vector of lanes."""
