"""The parts of aladin-active-set, aladin-bfgs and aladin-bilevel."""
