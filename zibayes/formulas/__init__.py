"""From the text of a formula to checked terms, over plain columns."""
