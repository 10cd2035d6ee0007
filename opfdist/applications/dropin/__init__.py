"""Stand-ins for pandapower's runopp and rundcopp."""

from opfdist.applications.dropin.run import rundcopp, runopp

__all__ = ["rundcopp", "runopp"]
