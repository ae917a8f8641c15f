"""The parts of the plots. Nothing here touches pyplot or matplotlib's global settings."""
