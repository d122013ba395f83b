"""Each unit's evidence on its group, with a folder for each kind. ``sorting.py`` has what they share."""
