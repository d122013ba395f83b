"""Dzemski and Okui's statistics from a panel's rows, and their adjusted forms."""
