"""A small compiler from jaxprs to C99. docs/backends.md describes its passes."""
