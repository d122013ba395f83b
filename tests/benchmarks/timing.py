"""Measuring an action, and printing a table in Markdown."""

import time
import tracemalloc


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def peak_of(action):
    """The most bytes that the action holds at once, besides its input."""
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def table(header, rows):
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(row) + " |")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()
