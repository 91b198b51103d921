"""All that depends on how JAX traces and XLA compiles. It knows no physics."""
