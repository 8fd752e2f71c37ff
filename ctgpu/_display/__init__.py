"""Text, HTML, frames and plots, made from values that they are handed."""
