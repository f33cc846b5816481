"""Newton's method, the banded solve and time steps. Nothing here knows any electrochemistry."""
