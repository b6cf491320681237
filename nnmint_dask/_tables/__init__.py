"""Arrow tables to arrays and back: reading, checking, matching keys, writing."""
