"""Error rates with their intervals, and the Monte-Carlo driver."""
