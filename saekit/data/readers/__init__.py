"""From files to typed columns: a source per format, and one reader over them all."""
