"""The user's table: its columns, labels, keys and calendar."""
