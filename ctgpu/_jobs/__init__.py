"""Whole jobs, from tables to results: their order of work, blocks, checkpoints and forecasts."""
