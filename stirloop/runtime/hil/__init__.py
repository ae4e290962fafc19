"""Being the plant, behind a run file's own links."""
