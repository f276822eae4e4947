"""The likelihood of clusters that are structural zeros as a whole."""
