"""What the methods share: the search, covariances, diagnostics and sampling. Private."""
