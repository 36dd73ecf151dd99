"""What the arrays of a source mean: which are fields, which axis is time, and what a row is."""
