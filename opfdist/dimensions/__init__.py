"""What turns one cell into many, and the reading of a case with all its dimensions."""
