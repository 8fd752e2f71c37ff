"""P-values by plain draws of null tables: their rounds, their tally and when to stop."""
