"""Plots of a screen, made from the result that they are handed."""
