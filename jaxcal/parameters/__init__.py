"""The parameters: their names, shapes, transforms and joint prior. Private."""
