"""Planning by Pontryagin's forward-backward sweep."""
