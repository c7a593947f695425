"""Arrays in; estimates, tables and figures out."""
