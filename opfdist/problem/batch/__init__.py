"""Many small quadratic programmes that one Pyomo model states. The last axis of every array runs over them."""
