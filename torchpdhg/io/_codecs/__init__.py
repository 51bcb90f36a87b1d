"""One module per image format, imported only when a file of that format is met."""
