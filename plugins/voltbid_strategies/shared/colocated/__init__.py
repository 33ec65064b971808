"""What the strategies for storage beside a plant or a load share."""
