"""How far an AC answer can be from the global optimum: the lower bound, and further starts."""
