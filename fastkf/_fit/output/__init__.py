"""The results of a block's lanes, written to the output columns."""
