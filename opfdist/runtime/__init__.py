"""Where agents live, and how messages reach them."""
