"""Tables read from files, and saved fits read back."""
