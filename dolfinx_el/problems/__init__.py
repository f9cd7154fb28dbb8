"""Ready-made problems: little more than their UFL forms."""
