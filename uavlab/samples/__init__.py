"""From flights to aligned, flagged and coherent samples."""
