"""The MQTT bridge: it sends a BMS's topics to the daemon as samples, and publishes the estimates."""
