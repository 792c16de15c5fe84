"""One file for each kind of data that may come with the returns."""
