"""TSO-DSO studies: feeders attached to a transmission grid."""
