"""Running a filter over time: scans, lanes, derivatives and precision."""
