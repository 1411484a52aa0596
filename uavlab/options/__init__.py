"""Every option, declared once. Functions, commands and apps all take theirs from here."""
