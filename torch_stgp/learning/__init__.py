"""Learn and choose the default model of a panel. docs/default_model.md describes the steps."""
