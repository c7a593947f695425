"""The chances of errors too rare for a study of many seeds to meet."""
