"""Reduced assembly, and linear, nonlinear and eigenvalue solves. No physics is known here."""
