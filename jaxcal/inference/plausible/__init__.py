"""Drawing the parameters that a frequentist fit finds plausible, from its objective."""
