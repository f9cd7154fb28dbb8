"""Transformation matrices, boundary data and divergence-free bases. No equation is known here."""
