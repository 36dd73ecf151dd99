"""The lazy matrix: where its values lie, how tasks read tiles of it, and row-blocked copies."""
