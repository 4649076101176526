"""Running a study, and the folder of results that a run writes."""
