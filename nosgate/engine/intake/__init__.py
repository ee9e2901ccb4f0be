"""Take traffic in: put it in order, leave out repeats, and account for all of it."""
