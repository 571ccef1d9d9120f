"""Results as tables, plots, TensorBoard curves and files."""
