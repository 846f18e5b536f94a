"""Confined groundwater flow on a regular grid."""
