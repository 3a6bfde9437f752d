"""Exporters, templates, report notebooks and spreadsheets."""
