"""Covariance pursuit: keep only the columns that were found, and refine them off the grid."""
