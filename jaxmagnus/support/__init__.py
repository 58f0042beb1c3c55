"""Input conversion, run-time checks and loops: no physics, used by every layer."""
