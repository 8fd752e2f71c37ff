"""The methods that give p-values for tables of independent rows. All share one interface."""
