"""All that depends on JAX's internals or XLA's habits. It knows no physics."""
