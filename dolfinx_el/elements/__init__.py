"""Reference elements for Basix, one family a file. Nothing here knows a mesh."""
