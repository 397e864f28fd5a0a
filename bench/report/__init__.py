"""What a run leaves behind: its machine, JSON, Markdown and plots."""
