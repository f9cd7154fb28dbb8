"""Mesh files in, with their groups."""
