"""Tables in text: encodings, dialects and numbers."""
