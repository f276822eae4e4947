"""Sample a model whose slopes have a horseshoe prior, together with their scales."""
