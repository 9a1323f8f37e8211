"""The rules by which `grad` and `vmap` pass through a solve."""
