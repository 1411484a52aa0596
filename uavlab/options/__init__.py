"""Every option, declared once. Functions, commands, apps and the manual all take theirs from here."""
