"""The least-squares search over memberships."""
