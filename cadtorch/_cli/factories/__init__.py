"""From a config to the library's objects."""
