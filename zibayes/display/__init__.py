"""How things look: text, HTML, the page of a report, and the style of plots."""
