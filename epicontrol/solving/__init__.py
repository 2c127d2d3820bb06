"""What all methods share: their contract, the independent check, meshes and their refinement, and starts."""
