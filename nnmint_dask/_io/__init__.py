"""Lists and reads inputs, and encodes results."""
