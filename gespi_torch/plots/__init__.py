"""Every figure, from tables and arrays. Nothing here touches pyplot or matplotlib's global settings."""
