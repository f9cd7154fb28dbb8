"""The derivatives of a goal by the Constants and Functions in a steady flow's data."""
