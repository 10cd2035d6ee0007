"""Starting an OPF from an earlier result."""
