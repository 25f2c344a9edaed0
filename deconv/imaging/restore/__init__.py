"""One module for each restoration method, and the choice among them."""
