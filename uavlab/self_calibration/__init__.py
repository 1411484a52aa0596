"""Find the errors of a flying day that all ports share, and correct the samples for them."""
