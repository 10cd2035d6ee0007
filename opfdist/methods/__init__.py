"""The algorithms: each an agent side and a coordinator side that exchange typed messages."""
