"""Carrying a state, its Jacobian F and its process noise Q through field and material."""
