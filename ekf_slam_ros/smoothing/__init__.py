"""GraphSLAM over the filter's own models."""
