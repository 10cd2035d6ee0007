"""The OPF over several periods."""
