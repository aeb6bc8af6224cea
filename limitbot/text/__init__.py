"""Messages for people: safe markup, and words for numbers, times and limits."""
