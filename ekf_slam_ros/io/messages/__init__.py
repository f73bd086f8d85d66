"""From messages to records, and back."""
