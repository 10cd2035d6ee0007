"""The public functions of a federation. Their modules need its extra, so they are imported only when called."""
