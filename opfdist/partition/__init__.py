"""Assigning buses to regions, and cutting tie lines into auxiliary nodes."""
