"""Gives each row an identity that depends on its values alone."""
