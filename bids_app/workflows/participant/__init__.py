"""The participant level: from series and events to maps and stored fits."""
