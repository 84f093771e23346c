"""Reads what users give: market files, tables, Python files and run folders."""
