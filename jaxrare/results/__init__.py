"""What estimates and studies return."""
