"""Bringing a census table or a poverty map up to date."""
