"""From paths, patterns, folders and archives to single files and their bytes."""
