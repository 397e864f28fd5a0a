"""Products with sparse and implicit matrices, and the signs of singular vectors."""
