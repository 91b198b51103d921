"""How the state moves over a step of a cycle. There is one file for each kind of step."""
