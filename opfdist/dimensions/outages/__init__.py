"""Security against outages: each is a cell that follows the intact grid."""
