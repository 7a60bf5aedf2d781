"""The long-lasting heatwave classifier: its folds, features, training, saved form and scores."""
