"""Price files, example data, and saved fits."""
