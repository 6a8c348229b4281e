"""From the graph of a function to its standard form, and from that to the problems that the engines solve."""
