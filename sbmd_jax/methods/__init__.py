"""The methods, each a rule on the kernel."""
