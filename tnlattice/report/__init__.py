"""Tables, plots and progress bars. They know numbers, and nothing of lattices."""
