"""A schema-driven reader of tables, whatever they were saved in."""
