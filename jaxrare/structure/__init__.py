"""What a model's expression trees reveal: dependencies, failure modes, routes."""
