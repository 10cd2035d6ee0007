"""An OPF as the coordinator sees it: a case, its cut into agents, and the way back to tables and a diagnosis."""
