"""report.html of a run and of a dispatch: one file that needs no network."""
