"""Read files as people save them. Other folders import only the names that are listed here."""
