"""State that can be saved and restored: tables of rows, saved page by page, and their migrations."""
