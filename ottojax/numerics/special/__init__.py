"""Special functions that keep their digits and their derivatives."""
