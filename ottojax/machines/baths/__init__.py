"""What a machine can touch: by which operators, at which rates, and what each counts. One file for each."""
