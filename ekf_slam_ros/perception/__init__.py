"""From raw detector output to sightings."""
