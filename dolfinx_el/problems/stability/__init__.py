"""What a steady flow tells of its neighbours: its modes, its onset and its branch."""
