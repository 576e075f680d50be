"""Which solutions are the lowest states: their seeds, their routes and their count."""
