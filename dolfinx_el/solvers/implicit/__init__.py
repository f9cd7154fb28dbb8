"""The solver of σ M x + R(x) = b, for a steady flow and for each stage of a time step."""
