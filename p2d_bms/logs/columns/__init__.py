"""From a table to quantities: which column holds what, and in which unit, sign and time base."""
