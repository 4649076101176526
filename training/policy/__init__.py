"""From features to an uncertainty set: maps, shapes, the policy and its file."""
