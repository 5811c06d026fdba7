"""Monte Carlo trials and their running totals. No files and no plots."""
