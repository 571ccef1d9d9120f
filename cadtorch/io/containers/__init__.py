"""The arrays in a file, by name, whatever its format."""
