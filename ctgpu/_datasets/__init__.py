"""Datasets, which own the coded rows, and count and test the tables of any pairs."""
