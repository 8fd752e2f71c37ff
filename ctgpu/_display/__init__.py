"""Text, HTML, frames and plots, made from finished results."""
