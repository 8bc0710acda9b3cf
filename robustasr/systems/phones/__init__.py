"""Phone models: each word is a sequence of tied states, by its pronunciation."""
