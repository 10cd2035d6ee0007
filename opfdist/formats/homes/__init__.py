"""The homes' net load and batteries."""
