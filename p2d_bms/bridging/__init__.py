"""What the CAN and MQTT bridges share: the link to the daemon, a clock, and running as a service."""
