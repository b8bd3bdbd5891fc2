"""Descriptions of models. Nothing here discretises space."""
