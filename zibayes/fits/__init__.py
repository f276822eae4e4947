"""The fits that users hold. A public method checks its arguments, and calls one topic below."""
