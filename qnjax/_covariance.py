"""Standard errors from the exact Hessian."""
