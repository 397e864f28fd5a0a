"""The routes, the stopping rules, the certificate and the paper's methods."""
