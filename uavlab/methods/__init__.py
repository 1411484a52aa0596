"""The transform's methods. Each takes the same `Problem`, and returns equivalent sources."""
