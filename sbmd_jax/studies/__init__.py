"""Many seeds: rates, tails, rare events and their plots."""
