"""The campaign file and what it describes: enclosure, probes, references and flights."""
