"""How a bath's couplings and rates become terms of the master equation. There is one file for each way."""
