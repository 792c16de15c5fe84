"""The saved format, its migrations, and the journal of a running panel."""
