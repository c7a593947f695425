"""The protocol for methods, and the one step that serves them all."""
