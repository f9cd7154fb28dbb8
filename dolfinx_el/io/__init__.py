"""Meshes in, fields and pictures out."""
