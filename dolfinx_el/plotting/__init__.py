"""Pictures of fields and meshes."""
