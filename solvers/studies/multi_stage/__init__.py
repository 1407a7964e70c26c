"""Multi-stage expansion with new circuits, phase shifters and redispatch, and the steps around it."""
