"""Divides a mesh among the ranks, which each build their own part, and joins the parts as a DMPlex."""
