"""HoloViews plots of patterns, tracks, sources, routes and layouts. The apps, reports and notebooks share them."""
