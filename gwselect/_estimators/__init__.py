"""What is done at a target, given its neighbours: least squares, GLMs and selection."""
