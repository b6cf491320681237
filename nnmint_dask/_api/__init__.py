"""The Python functions and classes that the package exports."""
