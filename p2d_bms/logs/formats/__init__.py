"""From bytes to a table: archives, delimited text, spreadsheets and columnar formats."""
