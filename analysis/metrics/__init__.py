"""The arithmetic from a measurement to each flow's and link's figures."""
