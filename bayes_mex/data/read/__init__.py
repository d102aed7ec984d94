"""Files to tables: formats, cells, ids and size limits."""
