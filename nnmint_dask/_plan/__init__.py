"""Finds the problems of an input, and packs them into parts for tasks."""
