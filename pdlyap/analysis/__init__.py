"""What the equation is solved for: stability, the H2 norm and smaller models."""
