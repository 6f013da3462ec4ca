"""What the methods that run Markov chains share. Private."""
