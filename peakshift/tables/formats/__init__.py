"""From a file's bytes to rows of text: CSV, workbooks, JSON, XML and archives."""
