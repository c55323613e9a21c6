"""Many copies of one box, composed and compiled once as a loop. This is called folding."""
