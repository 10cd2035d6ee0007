"""ADMM and ALADIN exactly as printed, in the problem's own units: nothing is weighted, adapted or safeguarded."""
