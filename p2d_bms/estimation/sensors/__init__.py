"""The tests that decide whether a voltage or current reading can be used. They need no SOC."""
