"""Chooses the key and the shards, and brings each its rows."""
