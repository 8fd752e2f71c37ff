"""From columns of any library to integer codes, and the choice of columns to test."""
