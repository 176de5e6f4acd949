"""The appliances of a household: the catalogue, and its kinds on the slots of a day."""
