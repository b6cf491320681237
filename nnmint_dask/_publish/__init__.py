"""The output folder: staging, the lease, the switch and the manifest."""
