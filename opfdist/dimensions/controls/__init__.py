"""Taps, phase shifters and switched shunts as decisions of the OPF."""
