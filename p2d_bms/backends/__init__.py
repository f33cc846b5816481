"""What turns the pure functions into something to call."""
