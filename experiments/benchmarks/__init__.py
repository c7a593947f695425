"""Our loops and their peers, side by side. Each module has `rows(quick)`."""
