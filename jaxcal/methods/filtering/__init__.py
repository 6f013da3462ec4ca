"""Methods for a hidden Markov process with noisy reports."""
