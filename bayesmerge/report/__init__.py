"""What users look at: progress, printed tables, plots and the HTML page."""
