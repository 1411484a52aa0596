"""Flight logs. Each reader gives a `Log` in the file's own terms; `samples.poses` brings it to the site."""
