"""From samples to estimates: the clock, plausibility and the filter. Nothing here has a socket."""
