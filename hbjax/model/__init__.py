"""What is fitted: the one description of a model, and the checks that lead from the options to it."""
