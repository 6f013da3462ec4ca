"""Methods that need nothing of a simulator but its runs. Private."""
