"""The manual. This file only lets `python -m docs.generate` be found."""
