"""Error bars: what each cause of error does to the patterns."""
