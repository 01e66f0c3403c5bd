"""The check for lost modes."""
