"""How a state is held, and how a generator is built and solved. A space is chosen before `jit`."""
