"""Results as text, plots, an HTML page, JSON and CSV."""
