"""What a run has found, and what can be worked out from that."""
