"""The live page: what a daemon publishes, kept in bounded memory and served to browsers."""
