"""What a user wires: buses, branches, sources, storage and loads."""
