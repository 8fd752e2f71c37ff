"""The owner of the coded rows, which gives the tables of any pairs and tests them."""
