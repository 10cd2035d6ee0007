"""Stand-ins for pandapower's runopp and rundcopp."""

from opfdist.dropin.run import rundcopp, runopp

__all__ = ["rundcopp", "runopp"]
