"""Tests of what the model and its confidence set assume."""
