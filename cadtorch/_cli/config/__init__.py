"""The config: its keys, their types and meanings, and the command line that sets them."""
