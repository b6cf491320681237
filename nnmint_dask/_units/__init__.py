"""Rounds reconciled forecasts to whole units that add up."""
