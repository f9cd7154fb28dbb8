"""Fields out: ParaView files and checkpoints."""
