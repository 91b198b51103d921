"""All that reads jaxprs or defines primitives. JAX may change these in any release.

`machines` and `control` rest on it. The engines, `minimize`, their sweeps and the paper's figures do not.
"""
