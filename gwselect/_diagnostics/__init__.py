"""The checks of a fit: what else, besides true variation, could have made its maps."""
