"""Advice: a warning that the input may not mean what it is taken for, with the fix."""
