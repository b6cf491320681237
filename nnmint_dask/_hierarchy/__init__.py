"""Integer arrays that describe the summing matrix S, and products with it."""
