"""What the stages of `tasks.graph` are made from, and the stages that only some builds have."""
