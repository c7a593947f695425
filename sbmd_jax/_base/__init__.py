"""What every folder builds on, and the only user of JAX's unstable interfaces."""
