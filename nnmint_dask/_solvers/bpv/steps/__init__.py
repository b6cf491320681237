"""The linear solve for one free set, for each kind of hierarchy and of W."""
