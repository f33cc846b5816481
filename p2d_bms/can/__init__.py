"""The live CAN bridge: it sends a bus's samples to the daemon, and transmits the estimates as frames."""
