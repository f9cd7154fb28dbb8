"""The eigenvalues of a steady solution, and the branch of solutions through it."""
