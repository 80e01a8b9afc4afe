"""People's files as plain data: text, YAML, units, tables and pictures."""
