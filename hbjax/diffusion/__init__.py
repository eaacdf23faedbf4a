"""Particle tracks, and the two models of them: states that a track keeps, and states that switch."""
