"""A CAN bus or its capture: frames in by the user's DBC file and a map, and estimates out by ours."""
