"""What each workflow rule runs: read tables, call a study, write tables."""
