"""Steppers and error control."""
