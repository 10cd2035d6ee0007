"""The batteries of a fleet of homes."""

from dataclasses import dataclass

from opfdist.arrays import Array


@dataclass(frozen=True)
class Batteries:
    """An entry for each home. A capacity of 0 means that it has no battery."""

    capacity_kwh: Array
    initial_kwh: Array
    charge_kw: Array
    discharge_kw: Array  # a size, so positive
    retention: Array  # the share of the charge that is left after one step
    charge_efficiency: Array
    discharge_efficiency: Array

    def take(self, homes: Array | slice) -> "Batteries":
        return Batteries(*(values[homes] for values in vars(self).values()))
