"""The public classes. They hold the vocabulary, and call the stages."""
