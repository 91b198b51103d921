"""Oscillators with no truncation: a quadratic Hamiltonian and linear couplings.

Every operator is held as a matrix on z = (1, q₁, …, q_N, p₁, …, p_N), as in `arguments.forms`. `modes` finds
the normal modes that a bath sees, and `terms` the drift and diffusion. `spaces.gaussian` turns these into a
generator for strokes, and `solve.lyapunov` into a steady state.
"""
