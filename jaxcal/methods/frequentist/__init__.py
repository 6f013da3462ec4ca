"""Methods that minimise a loss and give confidence intervals. Private."""
