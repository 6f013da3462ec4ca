"""What the methods built on a particle filter share."""
