"""The Monte-Carlo driver, and its tables and figures."""
