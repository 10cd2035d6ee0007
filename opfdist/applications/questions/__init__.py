"""An operator's questions that take many solves of one case: what can connect, and what each customer may use."""
