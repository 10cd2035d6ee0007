"""What coordination is worth: the schemes by which a study's operators may plan, judged by one objective."""
