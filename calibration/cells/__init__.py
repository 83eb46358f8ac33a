"""Cell tables, and the readers of the files in which labs keep them."""
