"""Put a policy to use: dispatch many periods, and replay what really happened."""
