"""A problem as cells and links: their assembly into agents, and what goes by their keys."""
