"""The parts of aladin-active-set, aladin-qp, aladin-bfgs and aladin-bilevel, and the loop that runs them."""
