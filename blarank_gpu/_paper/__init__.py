"""The two algorithms of Liu and Yu, as their paper gives them."""
