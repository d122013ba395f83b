"""Groups and confidence sets for estimates that any other program has made."""
