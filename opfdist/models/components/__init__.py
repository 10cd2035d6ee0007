"""What a cell holds beside its power flow. Dimensions add further components to their own cells."""

# The modules whose `COMPONENT` is offered every case, in the order in which they enter the model.
COMPONENTS = ("loads", "generators", "ties", "dclines", "costs", "agreements", "inverters")
