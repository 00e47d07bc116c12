"""The stages. Each is a frozen description with one method, `start`, that makes a pass."""
