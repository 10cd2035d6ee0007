"""What people see of a result: the terminal summary, plots, and report.html."""
