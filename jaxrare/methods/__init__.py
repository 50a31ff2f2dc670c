"""The methods, one family a folder. No family imports another."""
