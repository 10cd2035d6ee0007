"""The distributed Newton step on the barrier problem, which interior-point and aladin share."""
