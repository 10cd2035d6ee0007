"""Stand-ins for pandapower's runopp and rundcopp."""
