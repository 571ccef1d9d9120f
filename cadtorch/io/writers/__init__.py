"""Scenes and detections, written for NumPy, MATLAB and spreadsheets."""
