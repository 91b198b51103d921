"""Which pairs of operators act on a machine, and what each counts. There is one file for each kind."""
