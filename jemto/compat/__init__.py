"""What keeps the programs and the stored work of earlier releases going."""
