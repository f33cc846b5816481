"""Reading users' logs, and the bundled ones."""
