"""Whether a device gives the CPU's numbers, and how fast."""
