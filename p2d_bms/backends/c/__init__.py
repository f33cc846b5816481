"""A small compiler from jaxprs to C99. docs/explanation/backends.md describes its passes."""
