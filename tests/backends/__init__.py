"""What is particular to one array library, the choice of device, and the traffic to it."""
