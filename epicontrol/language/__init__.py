"""What a study is written in: expressions, declarations, times and steps; and the wording of what comes back."""
