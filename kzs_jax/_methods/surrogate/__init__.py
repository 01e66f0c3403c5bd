"""For a model without derivatives: moves on a learned surrogate, corrected by pools of the model's runs."""
