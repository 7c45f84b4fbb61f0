"""What a survey office did to the file. Each step can redo itself and pull an influence back."""
