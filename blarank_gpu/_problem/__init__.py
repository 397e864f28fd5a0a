"""What every method shares: the problem and its solution, the stopping rules, and their costs."""
