"""Price files as vendors write them: from `files` to `tables` to `series`, with `cells` for single values."""
