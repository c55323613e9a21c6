"""What is best to do: scenarios side by side, and the search for the best of all."""
