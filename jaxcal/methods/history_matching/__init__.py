"""History matching: waves of runs where an emulator cannot yet rule out a match."""
