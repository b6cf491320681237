"""Reconciles a problem that fits no worker, in shards: some values of one key each."""
