"""What the data say about the variables of each fit or likelihood, with any shared ones held."""
