"""The Zarr stores: their layout, their version, and how they come into being safely."""
