"""Files as people save them: text, tables, numbers and dates."""
