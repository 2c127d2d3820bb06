"""What is asked of a model, what each question lowers to, and what comes back."""
