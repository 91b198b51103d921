"""Minima and roots, with implicit derivatives."""
