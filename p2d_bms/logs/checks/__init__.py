"""Whether the quantities are believable: gaps, the charge that flowed, and the sign of the current."""
