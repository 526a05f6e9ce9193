"""From parameters to the probability of the observations."""
