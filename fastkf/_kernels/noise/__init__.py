"""The process noise Q of one step: dQ/dl = s (F' Q + Q F'^T) + dq, with Q(0) = 0."""
