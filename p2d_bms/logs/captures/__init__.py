"""From CAN frames to samples, by the user's DBC file and signal map. The live bridge shares this decoding."""
