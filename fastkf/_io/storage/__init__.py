"""Where files lie, local or remote, and how outputs are written safely."""
