"""The kernel, and the policies that make the paper's algorithms of it."""
