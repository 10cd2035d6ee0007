"""What a result says, as figures and short tables that the terminal and the report both show."""
