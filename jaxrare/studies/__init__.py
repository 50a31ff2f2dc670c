"""All that is built on estimates."""
