"""What the methods that weigh simulations share. Private."""
