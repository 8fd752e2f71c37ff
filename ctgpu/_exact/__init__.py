"""Exact p-values, from the probability of every table with the observed margins."""
