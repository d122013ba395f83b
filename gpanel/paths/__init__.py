"""Sorting units whose groups have time paths of their own, by a mixture of their whole series."""
