"""A module for each format. Each turns a source into a Catalog, reading as little as it can."""
