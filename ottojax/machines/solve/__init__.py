"""What is asked of a machine: its steady state, its limit cycle or its evolution. Each has one file."""
