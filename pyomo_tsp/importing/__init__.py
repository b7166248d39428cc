"""Turn the models that users already have into models with a TwoStageBlock."""
