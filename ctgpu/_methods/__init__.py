"""The ways to a p-value of tables with independent rows. They share one interface."""
