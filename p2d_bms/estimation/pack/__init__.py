"""A series string as a whole: its summary, and the cells that differ from the rest."""
