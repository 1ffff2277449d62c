"""The recipes: preprocess, forecast, analyse and validate."""
