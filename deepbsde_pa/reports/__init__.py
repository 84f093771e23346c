"""Shows a result to people: as text, tables, figures and pages."""
