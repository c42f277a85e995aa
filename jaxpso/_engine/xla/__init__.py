"""All that depends on JAX's or XLA's private parts. Each has a probe and a public fallback."""
