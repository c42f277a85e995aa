"""Read a table into typed columns, whatever file or object holds it.

A `Schema` describes the columns that a table may have. A `Source` finds the table among a case's
files, and opens it as a `Sheet` of raw cells. `_header` finds the header row, and `_matching`
assigns its cells to the schema's columns. `_rows` selects the rows of data, and `_body` converts
them to a `Table`. `_unused` reports all that was not read.

Throughout, "our" columns and units are the schema's, as opposed to the user's.
"""
