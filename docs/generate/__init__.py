"""The parts of the manual that follow from other files: plots and tables from docs/results, and the key reference."""
