"""Materials, and how charged particles lose energy and scatter in them."""
